"""Making the sketch that a plan describes, by streaming or through the butterfly's exchange."""

from ..arrays import Floats
from ..data.dataset import Dataset
from ..data.reads import Steps, Total, read
from ..engine.scratch.base import FolderNotShared
from ..formula.spec import Spec
from .admission import admit
from .blocks import Operator, block_shares
from .exchange import exchanged_sketch
from .plans import Plan
from .streaming import StreamingAccumulator


def make_sketch(
    data: Dataset, spec: Spec, shift: Floats, plan: Plan, seed: int, is_last: bool = True
) -> Steps[tuple[Total[Floats], Plan]]:
    """Return the sketch of an admitted plan, and the plan as it was carried out.

    `is_last` says that the rows will not be read again.
    """
    if not plan.exchange_bytes:
        sketch = StreamingAccumulator(spec, shift, Operator.of(plan, seed))
        shares = block_shares(plan, range(data.count()))
        return (yield from read(sketch, shares=shares, is_last=is_last)), plan
    try:
        return (yield from exchanged_sketch(data, spec, shift, plan, seed)), plan
    except FolderNotShared:
        if not data.runner.stop_sharing():
            raise
    return (yield from make_sketch(data, spec, shift, admit(plan, data), seed, is_last))
