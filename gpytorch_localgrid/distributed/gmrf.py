"""Sum a GMRF's measurements on the workers.

It is solved as a whole, which takes many times the memory of its sums. So nothing is gained by sharding those, and the
partitions' maps are simply merged.
"""

import copy
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from ..models.gmrf.gmrf import GMRF
from ..solvers.batch import Progress
from . import partitions, relay
from .running import Runner
from .template import KERNEL_LOCK, Template


@dataclass(frozen=True)
class Summed:
    gp: GMRF
    messages: list[str]

    def __sizeof__(self) -> int:
        return self.gp.nbytes


def build(runner: Runner, gp: GMRF, sources: list[Any], skip_invalid: bool, progress: Progress) -> GMRF:
    whole = copy.deepcopy(gp).cpu()
    # Settled here, so that the workers' nodes cannot differ by rounding.
    whole._domain = whole._new_content(whole._shape()[1] or 1, whole._domain).domain
    template = Template.of(whole)
    maps = [runner.submit(_ingest, template, partitions.argument(runner, each), skip_invalid) for each in sources]
    read = [runner.submit(attrgetter("messages"), each) for each in maps]
    root = runner.reduce(maps, _merge, template)
    maps.clear()
    runner.gather(read, progress)
    summed = runner.fetch(root)
    relay.Relay()(summed.messages)
    with relay.caught():  # the workers have warned of the same
        whole.merge(summed.gp)
    whole._domain = gp._domain
    return whole


def _ingest(template: Template, partition: Any, skip_invalid: bool) -> Summed:
    gp = template.new_map()
    with relay.caught() as messages:
        for chunk in partitions.chunks(partition):
            with KERNEL_LOCK:
                gp.update(*chunk, skip_invalid=skip_invalid)
    return Summed(gp, messages)


def _merge(template: Template, *parts: Summed) -> Summed:
    gp = template.new_map()
    with relay.caught() as messages, KERNEL_LOCK:
        for part in parts:
            gp.merge(part.gp)
    return Summed(gp, list(dict.fromkeys([*(message for part in parts for message in part.messages), *messages])))
