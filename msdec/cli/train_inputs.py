"""From the arguments that the training commands share to a run's images."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from msdec.cli.options import tell
from msdec.engine.threads import spread, thread_count
from msdec.errors import SettingsError
from msdec.files.places import place_of
from msdec.files.sinks import refuse_to_overwrite
from msdec.train.corpus import Corpus
from msdec.train.examples import Pairs, Pictures, Sent, by_pair_name, pair_name
from msdec.train.run import Run
from msdec.train.sources import Sources
from msdec.train.splitting import Split, listed, split, with_partners

_MOST_CHECKED = 256  # pairs that are read before training starts. A fault in another is named when it is met
_MOST_NOISE = 100  # grey values


@contextmanager
def images_for(
    run: Run,
    images: Sequence[str],
    valid: Sequence[str] | None,
    reader: Pictures | Pairs,
    start: Path | None = None,
    clean: Sequence[str] | None = None,
) -> Iterator[Split]:
    """Yield a run's images, once it is known that the run can keep its results and would overwrite no input.

    Args:
        start: The file that it starts from.
        clean: Where the targets are, for a reader of pairs.
    """
    run.check_output()
    drawn = run.comparison, run.curve
    own = {place_of(it) for it in drawn if run.log.exists()}  # an earlier run's, which may lie among the images
    pictures = reader if isinstance(reader, Pictures) else reader.pictures
    with Sources(pictures.reading, tell, own) as sources:
        members, named = (sources.images(it, or_streams=bool(clean)) if it else [] for it in (images, valid))
        targets = sources.images(clean) if clean else []
        origins = [*images, *(it.origin for it in (*members, *named, *targets))]
        for written in filter(Path.exists, (run.output, *drawn)):
            refuse_to_overwrite(written, [start, *map(Path, filter(os.path.exists, origins))])
        if isinstance(reader, Pictures):
            yield split(Corpus(members, pictures, tell), named)
            return
        pairs = replace(reader, targets=by_pair_name(targets))
        members, named = (with_partners(it, pairs.targets, tell) if it else [] for it in (members, named))
        paired = set(map(pair_name, (*members, *named)))
        if lone := [target for name, target in pairs.targets.items() if name not in paired]:
            tell(f"targets without a noisy partner: {listed(lone)}")
        yield split(Corpus(members, pairs, tell), named)


def bits_of_streams(images: Split, threads: int | None) -> tuple[int, ...]:
    """Check a sample of the pairs. Return the values of M among them if all are streams, and otherwise none."""
    corpus = images.training
    places = range(0, len(corpus), math.ceil(len(corpus) / _MOST_CHECKED))

    def sent_at(place: int) -> list[Sent | None]:
        example = corpus.read(place)
        return [example.sent] if example else []

    sent = [it for found in spread(sent_at, places, thread_count(threads)) for it in found]
    return tuple(sorted({it.quantiser.bits for it in sent if it})) if all(sent) else ()


def parse_noise(text: str) -> tuple[float, float]:
    least, colon, most = text.partition(":")
    try:
        deviations = float(least), float(most if colon else least)
    except ValueError:
        deviations = math.nan, math.nan
    if not (0 <= deviations[0] <= deviations[1] <= _MOST_NOISE and deviations[1] > 0):
        raise SettingsError(
            f"--noise is a deviation in grey values, above 0 and up to {_MOST_NOISE}, or a range such as 4:12; "
            f"not {text!r}"
        )
    return deviations
