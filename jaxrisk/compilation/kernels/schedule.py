"""Ordering the graph into nested blocks of straight code: the whole function, its loops, and its passes over the rows.

A node is placed only if a result needs it, which removes dead code. It goes into the outermost block in which its
value is fixed, which moves invariants out of loops. All reductions that are ready at the same stage share one pass,
which is loop fusion.
"""

import itertools
import operator
from collections import defaultdict
from collections.abc import Hashable, Sequence

from jaxrisk.compilation.kernels.graph import Loop, Node, operands, reachable
from jaxrisk.compilation.kernels.passes import outcome_of

_ENDS_A_PASS = ("reduce", "store")


class Block:
    """Steps in their order. Its iterations change the nodes that vary with its `bit`."""

    def __init__(self, parent: "Block | None" = None, bit: int = 0) -> None:
        self.parent = parent
        self.bit = bit
        self.steps: list[Node | Block] = []
        self.placed: set[Node] = set()

    def home_of(self, node: Node) -> "Block":
        """Where the node belongs: the innermost block, from this one outwards, whose iterations change it."""
        block = self
        while block.parent is not None and not node.varies_with & block.bit:
            block = block.parent
        return block


class Pass(Block):
    """A loop over the rows or the axis of this `length`, which gives these reductions and stored arrays.

    It takes the `carried` nodes, the states of recurrences, from each row to the next.
    """

    def __init__(self, parent: Block, results: list[Node]) -> None:
        outcome = outcome_of(results[0])
        self.length = outcome.length
        self.is_fused = outcome.is_fused
        super().__init__(parent, results[0].graph.bit_of_axis(self.length))
        self.results = results
        self.carried: list[Node] = []


class While(Block):
    """A `loop` with the entries of its state that are `needed`. The first `tested` steps give its test."""

    def __init__(self, parent: Block, loop: Loop, needed: list[int]) -> None:
        super().__init__(parent, loop.bit)
        self.loop = loop
        self.needed = needed
        self.tested = 0


def _pass_of(node: Node) -> Hashable:
    """A key that is equal for the reductions and stores that can share a pass.

    Over the rows they must have the same innermost loop. Along another axis, all their loops must be the same.
    """
    _, length, is_fused = outcome_of(node)
    innermost_loop = node.varies_with.bit_length()  # the highest bit
    return node.stage, length, is_fused, node.varies_with if length else innermost_loop


class _Scheduler:
    def __init__(self, roots: Sequence[Node]) -> None:
        self.live = dict.fromkeys(reachable(roots))
        self.passes: dict[Hashable, list[Node]] = defaultdict(list)
        for node in self.live:
            if node.op in _ENDS_A_PASS:
                self.passes[_pass_of(node)].append(node)

    def place(self, roots: Sequence[Node], within: Block) -> None:
        """Add these nodes, each after its operands, to the block `within` or to one around it.

        The search is depth first. It has an explicit stack, as chains of nodes exceed Python's recursion limit.
        """
        waiting = [(root, within, False) for root in reversed(roots)]
        while waiting:
            node, block, has_operands_placed = waiting.pop()
            block = block.home_of(node)
            if node.value is not None or node in block.placed:
                continue
            if node.op in _ENDS_A_PASS:
                self._place_pass(self.passes[_pass_of(node)], block)
            elif isinstance(node.detail, Loop):
                self._place_loop(node.detail, block)
            elif node.op == "carried":
                assert isinstance(block, Pass)
                block.carried.append(node)
                block.placed.add(node)
            elif has_operands_placed:
                block.steps.append(node)
                block.placed.add(node)
            else:
                waiting.append((node, block, True))
                waiting += [(arg, block, False) for arg in reversed(node.args)]

    def _place_pass(self, results: list[Node], parent: Block) -> None:
        block = Pass(parent, results)
        for result in results:
            self.place(result.args, block)
            block.steps.append(result)
        for node in block.carried:  # placing these may add to the list
            self.place(operands(node), block)
        parent.steps.append(block)
        parent.placed.update(results)

    def _place_loop(self, loop: Loop, parent: Block) -> None:
        block = While(parent, loop, [i for i, node in enumerate(loop.state) if node in self.live])
        block.placed.update(loop.state)
        self.place([loop.first[i] for i in block.needed], parent)
        self.place([loop.test], block)
        block.tested = len(block.steps)
        self.place([loop.following[i] for i in block.needed], block)
        parent.steps.append(block)
        parent.placed.update(loop.results)


def _interleave(block: Block) -> None:
    """Put each stretch of straight code in the order of its creation, which takes the entries of an array in turn."""

    def sorted_stretches(steps: list[Node | Block]) -> list[Node | Block]:
        ordered: list[Node | Block] = []
        for is_straight, stretch in itertools.groupby(steps, lambda step: isinstance(step, Node)):
            if is_straight:
                ordered += sorted(stretch, key=operator.attrgetter("number"))
            else:
                ordered += stretch
        return ordered

    tested = block.tested if isinstance(block, While) else 0
    block.steps = sorted_stretches(block.steps[:tested]) + sorted_stretches(block.steps[tested:])
    for step in block.steps:
        if isinstance(step, Block):
            _interleave(step)


def schedule(roots: Sequence[Node], interleaved: bool = False) -> Block:
    """The block that works out these nodes.

    Depth first needs the fewest registers. But long chains, as of a cipher's rounds, overlap only if `interleaved`.
    """
    whole = Block()
    _Scheduler(roots).place(roots, whole)
    if interleaved:
        _interleave(whole)
    return whole
