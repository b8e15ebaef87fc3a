"""Which program made some files, which of its products to read, and where each pair lies."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ifdg_gpu.datasets.errors import InputError, listed, note, warn
from ifdg_gpu.io.correlations import msnoise, noisepy, yam
from ifdg_gpu.io.correlations.model import Holder, Pair, Product, Stored
from ifdg_gpu.io.files.places import Place
from ifdg_gpu.io.formats.detection import pass_over


@dataclass
class Catalogue:
    """The files of one product."""

    product: Product
    own: dict[Pair, list[Holder]] = field(default_factory=dict)
    """Every pair, with the files that hold only it."""
    shared: list[Holder] = field(default_factory=list)
    """Files of many pairs. They are asked for each, since lists of a year of them would not fit."""
    components: set[str] = field(default_factory=set)
    """Those that are known without reading."""

    def add(self, holder: Holder) -> None:
        self.components.update(holder.components)
        if len(holder.pairs) == 1:
            self.own.setdefault(holder.pairs[0], []).append(holder)
        else:
            self.own |= {pair: [] for pair in holder.pairs if pair not in self.own}
            self.shared.append(holder._replace(pairs=()))

    @property
    def files(self) -> list[Path]:
        return [holder.file for own in (self.shared, *self.own.values()) for holder in own]

    def read(
        self,
        pairs: Collection[Pair],
        wanted: Collection[str] | None = None,
        most: int | None = None,
    ) -> Iterator[tuple[Path, Stored]]:
        """Yield what is stored of pairs, in up to `most` files each."""
        tasks = [
            (holder, pairs) for holder in self.shared[:: len(self.shared) // (most or 10**9) + 1]
        ]
        for pair in pairs:
            own = [
                h
                for h in self.own[pair]
                if wanted is None or not h.components or h.components[0] in wanted
            ]
            tasks += [(holder, [pair]) for holder in own[:most]]
        for holder, asked in tasks:
            for stored in self.product.read(holder, asked, wanted):
                if stored.windows:
                    yield holder.file, stored


def _catalogues(places: Sequence[Place]) -> list[Catalogue]:
    files, found = (
        [place for place in places if isinstance(place, Path)],
        dict[Product, Catalogue](),
    )
    for program in (msnoise, noisepy, yam):
        taken = set()
        for holder in program.find(files):
            if holder.product not in found:
                found[holder.product] = Catalogue(holder.product)
            found[holder.product].add(holder)
            taken.add(holder.file)
        files = [file for file in files if file not in taken] if taken else files
    return list(found.values())


def holds_correlations(places: Sequence[Place]) -> bool:
    return bool(_catalogues(places))


def find_correlations(places: Sequence[Place]) -> Catalogue | None:
    """Return the fullest product, and of equally full ones the one that was stacked furthest."""
    if not (found := _catalogues(places)):
        return None
    if len(programs := {own.product.program.split()[-1] for own in found}) > 1:
        raise InputError(f"The files mix {listed(sorted(programs))}. Give one program's at a time.")
    known = {file for own in found for file in own.files}
    pass_over([p for p in places if p not in known and not p.is_dir()], "correlations")

    def merit(own: Catalogue) -> tuple[int, int, float]:
        components = len(own.components) * all(other.components for other in found)
        return sum(a != b for a, b in own.own), components, -own.product.rank

    best = max(found, key=merit)
    if others := [own.product for own in found if own is not best]:
        is_repeat = all(other.family == best.product.family for other in others)
        (note if is_repeat else warn)(
            f"Of {best.product.program}'s correlations, {best.product.name} is used, and not "
            f"{listed(other.name for other in others)}. For another, give its files alone."
        )
    return best
