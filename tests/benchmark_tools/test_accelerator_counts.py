"""The parts of `python -m benchmarks.accelerator` that need no compiler for CUDA."""

import collections

import jax
import jax.numpy as jnp

from benchmarks.accelerator import counts, h100, turns

TEXT = """
%row (table: f64[50,10], i: s32[]) -> f64[1,10] {
  %table = f64[50,10]{1,0} parameter(0)
  %i = s32[] parameter(1)
  ROOT %cut = f64[1,10]{1,0} dynamic-slice(%table, %i, %i), dynamic_slice_sizes={1,10}
}

%body (x: f64[50,10]) -> f64[50,10] {
  %x = f64[50,10]{1,0} parameter(0)
  %j = s32[] constant(0)
  %take = f64[1,10]{1,0} fusion(%x, %j), kind=kLoop, calls=%row
  ROOT %again = f64[50,10]{1,0} copy(%x)
}

%test (y: f64[50,10]) -> pred[] {
  ROOT %flag = pred[] constant(true)
}

ENTRY %main (z: f64[50,10]) -> f64[50,10] {
  %z = f64[50,10]{1,0} parameter(0)
  %fixed = f64[50,10]{1,0} while(%z), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"3"}}
  ROOT %open = f64[50,10]{1,0} while(%fixed), condition=%test, body=%body, metadata={op_name="flow0/while/flow1/while"}
}
"""


def test_launches_and_bytes_are_counted_for_each_turn():
    visits = {1: collections.Counter({0: 2, 1: 14})}
    in_a_turn = (80 + 4 + 80) + 2 * 4000
    assert counts.counts(counts.parse(TEXT), visits, {}).tolist() == [20, 20, 8, 10 * in_a_turn]
    assert counts.counts(counts.parse(TEXT), visits, {"take": 1, "again": 1})[1] == 10


def test_the_members_of_a_graph():
    thunks = "002: kWhile\n    000: kCommandBuffer\n        003: kKernel\n        004: kKernel\n005: kCopy\n"
    metadata = "".join(f'profile_annotation: "op{i}"\n  thunk_id: {i}\n' for i in range(1, 6))
    graphs = h100.graphs_in(thunks, metadata)
    assert list(graphs) == ["op3", "op4"] and len(set(graphs.values())) == 1


def test_turns_and_branches_are_counted_by_running():
    def halved(x, _):
        return x, jax.lax.while_loop(lambda y: y > 1, lambda y: jax.lax.cond(y > 4, jnp.sqrt, lambda y: y / 2, y), x)

    program = jax.make_jaxpr(lambda x: jax.lax.scan(halved, x, length=3)[1])(16.0)
    turns.give_numbers(program)
    visits = collections.defaultdict(collections.Counter)
    assert turns.run_counting(program, visits, [16.0])[0].tolist() == [1, 1, 1]
    assert visits == {0: {0: 3, 1: 9}, 1: {0: 6, 1: 3}}
