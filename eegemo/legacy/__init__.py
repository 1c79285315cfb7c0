"""Everything that exists only to open the models and run folders of earlier releases.

Releases 0.1, 0.2 and 0.3 wrote the formats 1, 2 and 3. `models` and `runs` upgrade a saved model
and a finished run as they are opened, and `unfinished` lets an interrupted run resume. Format 4
only added keys, whose defaults describe the older files.

A new config key resumes without any code here: its class lists it in `when_not_stored`.
"""

from eegemo.legacy.models import (
    about_as_stored,
    infer_publisher_filter,
    leak_check_caveat,
    parse_label_rule,
    upgrade_model_header,
)
from eegemo.legacy.stimuli import CLASS_BY_STIMULUS
from eegemo.legacy.unfinished import (
    is_other_version,
    modified_since,
    named_checkpoint,
    plugin_files,
    split_as_stored,
    was_default_in_format_1,
)

__all__ = [
    "CLASS_BY_STIMULUS",
    "about_as_stored",
    "infer_publisher_filter",
    "is_other_version",
    "leak_check_caveat",
    "modified_since",
    "named_checkpoint",
    "parse_label_rule",
    "plugin_files",
    "split_as_stored",
    "upgrade_model_header",
    "was_default_in_format_1",
]
