"""The reference of config keys, generated from the settings classes and the files of conf/.

The classes say which keys exist and which words they take. The files give the defaults. A key is
described by its class's docstring, or else by its comment in a file.

python docs/keys.py > keys.md
"""

import inspect
import re
import sys
import typing
from dataclasses import dataclass

import griffe
import pydantic
import yaml

from eegemo.core.environment import CONF
from eegemo.core.settings import Settings
from eegemo.datasets.base import Dataset
from eegemo.experiment.keys import flatten
from eegemo.experiment.settings import Experiment
from eegemo.features.base import Feature
from eegemo.models.base import Model
from eegemo.models.recipe import Recipe
from eegemo.splits.schemes import Split

COMPONENTS = {"dataset": Dataset, "feature": Feature, "model": Model, "split": Split}
# The keys of these classes belong to many options, and so are listed once.
SHARED = {"dataset": ("Every data set", Dataset), "model": ("Every network", Recipe)}
# Each of these groups has one class, and its files are presets.
PRESET_GROUPS = ("experiment", "preprocess", "logger", "callbacks")

_KEY_LINE = re.compile(r"(?P<indent> *)(?P<key>\w+):.*?(?:\s#\s*(?P<comment>.*))?")


@dataclass(frozen=True)
class Key:
    name: str
    default: str
    words: tuple[str, ...]
    description: str


@dataclass(frozen=True)
class Section:
    title: str
    introduction: str
    keys: list[Key]


class ConfFile:
    """A YAML file of conf/, with the comments that its parser drops."""

    def __init__(self, path):
        text = path.read_text("utf-8")
        self.option = path.stem
        self.values = flatten(yaml.safe_load(text) or {})
        lines = [line for line in text.splitlines() if not line.startswith("# @package")]
        heading = []
        while lines and lines[0].startswith("#"):
            heading.append(lines.pop(0).lstrip("# "))
        self.heading = " ".join(heading)
        self.comments = _comments_by_key(lines)


def _comments_by_key(lines):
    """Return the comment above or beside each dotted key."""
    comments = {}
    parents = []
    above = []
    for line in lines:
        if line.lstrip().startswith("#"):
            above.append(line.lstrip("# "))
            continue
        match = _KEY_LINE.fullmatch(line)
        if match:
            depth = len(match["indent"]) // 2
            parents = [*parents[:depth], match["key"]]
            comments[".".join(parents)] = " ".join([*above, match["comment"] or ""]).strip()
        above = []
    return comments


def _files_of(group):
    return [ConfFile(path) for path in sorted((CONF / group).glob("*.yaml"))]


def _docstring_description(settings, name):
    """Return what the class, or the nearest of its bases, says of a key under "Attributes"."""
    for base in settings.__mro__:
        if not issubclass(base, Settings) or not base.__doc__:
            continue
        docstring = griffe.Docstring(inspect.cleandoc(base.__doc__))
        for section in docstring.parse("google", warnings=False):
            if section.kind is not griffe.DocstringSectionKind.attributes:
                continue
            for attribute in section.value:
                if name in re.split(r",\s*", attribute.name):
                    return " ".join(attribute.description.split())
    return ""


def _words(annotation):
    """Return the fixed words that a type admits."""
    if typing.get_origin(annotation) is typing.Literal:
        return tuple(str(word) for word in typing.get_args(annotation))
    return tuple(word for part in typing.get_args(annotation) for word in _words(part))


def _as_typed(value):
    """Write a value as it is typed on the command line."""
    if isinstance(value, pydantic.BaseModel):
        value = value.model_dump(mode="json")
    if isinstance(value, list | tuple):
        return f"[{','.join(_as_typed(entry) for entry in value)}]"
    if value is None:
        return "null"
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)


def _key_names(settings):
    return [name for name, field in settings.model_fields.items() if not field.exclude]


def _key(prefix, settings, name, values, comment):
    """Describe one key. `values` are those of the file that sets its default, if one does."""
    field = settings.model_fields[name]
    if name in values:
        default = _as_typed(values[name])
    elif field.is_required():
        default = ""
    else:
        default = _as_typed(field.get_default(call_default_factory=True))
    description = _docstring_description(settings, name) or comment
    description = re.sub(r"\bNone\b", "`null`", description)  # as it is typed
    return Key(f"{prefix}{name}", default, _words(field.annotation), description)


def _first_comment(files, name):
    comments = [file.comments.get(name) for file in files]
    return next(filter(None, comments), "")


def _general_sections():
    """Yield the top-level keys, and then each group of keys that has a single class."""
    train = ConfFile(CONF / "train.yaml")
    top_level = []
    groups = []
    for name in _key_names(Experiment):
        settings = Experiment.model_fields[name].annotation
        if name in COMPONENTS or name == "callbacks":
            continue
        if not (inspect.isclass(settings) and issubclass(settings, Settings)):
            top_level.append(_key("", Experiment, name, train.values, train.comments.get(name, "")))
            continue
        prefix = f"{name}."
        values = {
            key.removeprefix(prefix): value
            for key, value in train.values.items()
            if key.startswith(prefix)
        }
        files = _files_of(name)
        keys = []
        for key in _key_names(settings):
            comment = train.comments.get(prefix + key) or _first_comment(files, key)
            keys.append(_key(prefix, settings, key, values, comment))
        groups.append(Section(f"`{name}.*`", train.comments.get(name, ""), keys))
    yield Section("Top-level keys", "", top_level)
    yield from groups


def _component_sections(group):
    """Yield the keys that many options of a group share, and then each option."""
    files = _files_of(group)
    prefix = f"{group}."
    shared_title, shared = SHARED.get(group, ("", None))
    if shared:
        keys = [
            _key(prefix, shared, name, {}, _first_comment(files, name))
            for name in _key_names(shared)
        ]
        yield Section(shared_title, "An option below may have other defaults.", keys)
    for file in files:
        title = f"`{group}={file.option}`"
        if "name" not in file.values:
            yield _preset_section(group, file)
            continue
        settings = COMPONENTS[group].lookup(file.values["name"])
        keys = []
        for name in _key_names(settings):
            is_shared = shared and issubclass(settings, shared) and name in shared.model_fields
            if is_shared and not _has_own_default(file, shared, name):
                continue
            comment = file.comments.get(name) or _inherited_comment(group, files, settings, name)
            keys.append(_key(prefix, settings, name, file.values, comment))
        yield Section(title, file.heading, keys)


def _has_own_default(file, shared, name):
    return name in file.values and file.values[name] != shared.model_fields[name].default


def _owner(settings, name):
    """Return the base class that first declares a key."""
    for base in reversed(settings.__mro__):
        if name in inspect.get_annotations(base):
            return base
    return settings


def _inherited_comment(group, files, settings, name):
    """Return a key's comment in the file of another option that has it from the same class."""
    owner = _owner(settings, name)
    relatives = [
        file
        for file in files
        if "name" in file.values
        and issubclass(COMPONENTS[group].lookup(file.values["name"]), owner)
    ]
    return _first_comment(relatives, name)


def _preset_section(group, file):
    """Describe a file that only chooses other files and sets their keys."""
    prefix = "" if group == "experiment" else f"{group}."
    words = []
    for choice in file.values.get("defaults", []):
        if isinstance(choice, dict):
            for chosen_group, option in choice.items():
                words.append(f"{chosen_group.removeprefix('override ').lstrip('/')}={option}")
        elif choice != "_self_":
            words.append(f"{group}={choice}")
    for key, value in file.values.items():
        if key != "defaults":
            words.append(f"{prefix}{key}={_as_typed(value)}")
    introduction = file.heading
    if words:
        introduction += f"\n\nIt stands for `{' '.join(words)}`."
    return Section(f"`{group}={file.option}`", introduction, [])


def chapters():
    """Return the reference's sections, under the title of each chapter."""
    by_title = {"General": list(_general_sections())}
    for group in COMPONENTS:
        by_title[f"`{group}=`"] = list(_component_sections(group))
    for group in PRESET_GROUPS:
        by_title[f"`{group}=`"] = [_preset_section(group, file) for file in _files_of(group)]
    return by_title


def _table(keys):
    lines = ["| Key | Default | Words | Does |", "|---|---|---|---|"]
    for key in keys:
        default = f"`{key.default}`" if key.default else ""
        words = ", ".join(f"`{word}`" for word in dict.fromkeys(key.words))
        description = key.description.replace("|", r"\|")
        name = f'<code style="white-space: nowrap">{key.name}</code>'
        lines.append(f"| {name} | {default} | {words} | {description} |")
    return "\n".join(lines)


def page():
    """Return the reference as Markdown."""
    parts = [
        "# Keys",
        "A data set may bring its own defaults, as for `preprocess.*`. Add `--cfg` to a command to "
        "see the values that it would use.",
    ]
    for title, sections in chapters().items():
        parts.append(f"## {title}")
        for section in sections:
            parts += [f"### {section.title}", section.introduction]
            if section.keys:
                parts.append(_table(section.keys))
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    sys.stdout.buffer.write(page().encode("utf-8"))
