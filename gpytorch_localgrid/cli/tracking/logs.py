"""A log of odometry and readings, from a table or a bag."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ...io.bags import is_bag
from ...io.bags.magnetic import MAGNITUDE, read_magnetic
from ...io.logs import Log, read_log
from ..console import progress
from ..options import parsing
from ..options.bags import BagFlags
from ..options.tables import TableFlags


@dataclass(frozen=True)
class LogReader:
    """How a log is read. Only a bag may go on in `further` files."""

    further: Sequence[Path] = ()
    layout: TableFlags = field(default_factory=TableFlags)
    bag: BagFlags = field(default_factory=BagFlags)

    def read(self, path: Path, fields: Sequence[str] | None, inputs: Sequence[str] | None = None) -> Log:
        """A bag gives the field's magnitude unless `fields` are named, as that does not turn with the sensor."""
        files = [path, *self.further]
        if tables := [file for file in files if file.stat() and not is_bag(file)]:
            if self.further:
                raise ValueError(f"Only a bag can be given as several files, and {tables[0]} is none. Give one log.")
            parsing.refuse(dict.fromkeys(self.bag.options().given(), True), "a bag", f"{path} is none")
            return read_log(path, fields, inputs, self.layout.options())
        changed = (name for name, value in vars(self.layout).items() if value != getattr(TableFlags(), name))
        parsing.refuse({parsing.flag(name): True for name in changed}, "a table", f"{path} is a bag")
        with progress("Reading"):
            return read_magnetic(files, self.bag.options(), fields or [MAGNITUDE])
