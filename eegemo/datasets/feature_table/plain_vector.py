"""Saying why features that mostly name electrodes could not be arranged by them."""

from collections import Counter
from collections.abc import Sequence

from eegemo.core.quoting import to_type
from eegemo.core.text import listed
from eegemo.datasets.feature_table.electrodes import Place, are_only_numbered, place_of, words_of
from eegemo.io.left_out_columns import resembled_site

# A message names this many columns, so that it stays a line or two.
_MAX_NAMED = 8
_EFFECT = "So the features are a plain vector, with no electrode or band to choose or explain."


def why_plain_vector(features: Sequence[str], header: Sequence[str]) -> str | None:
    """Return the cause and the remedy, or None if the names are not of electrodes anyway."""
    places = list(filter(None, map(place_of, features)))
    strays = [name for name in features if place_of(name) is None]
    if len(strays) >= len(places) or are_only_numbered(places):
        return None
    measures = dict.fromkeys(place.words for place in places)
    if strays:
        cause = f"The features include {listed(strays, _MAX_NAMED)}, of no one electrode."
        usual_words = {word for words in measures for word in words}
        sites = _resembled_sites(strays, usual_words)
        if sites:
            return f"{cause} {_EFFECT} If {listed(sites)} is meant, correct the header."
        return f"{cause} {_EFFECT} To leave those out: {to_type('dataset.ignore', strays)}"

    column_at = {place_of(name): name for name in header}
    n_columns_at = Counter(map(place_of, features))
    lacking = []
    for electrode in dict.fromkeys(place.electrode for place in places):
        for words in measures:
            place = Place(electrode, words)
            if not n_columns_at[place]:
                lacking.append(column_at.get(place) or " ".join([electrode, *words]))
    if not lacking:
        twice = [name for name in features if n_columns_at[place_of(name)] > 1]
        return f"{listed(twice, _MAX_NAMED)} name one measure. {_EFFECT}" if twice else None
    return (
        f"The features lack {listed(lacking, _MAX_NAMED)}, which other electrodes have. {_EFFECT} "
        "To keep those, name all the columns of that electrode or band in dataset.ignore."
    )


def _resembled_sites(strays: Sequence[str], usual_words: set[str]) -> list[str]:
    """Return the electrodes that the unusual words of these names probably misspell."""
    words = [word for name in strays if len(words_of(name)) > 1 for word in words_of(name)]
    sites = [resembled_site(word, ()) for word in dict.fromkeys(words) if word not in usual_words]
    return list(dict.fromkeys(filter(None, sites)))
