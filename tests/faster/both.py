import jax

from twostage_jax._compile.analysis import nested_equations
from twostage_jax._compile.faster import eval_faster
from twostage_jax._compile.traced import trace


def faster(function):
    """`function`, evaluated with substitutes."""

    def call(*args):
        traced, _ = trace(function, *args)
        flat = eval_faster(traced.program.jaxpr, *traced.captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(traced.program.out_tree, flat)

    return call


def primitives(function, *args):
    """The name of every primitive that `function` uses, at any depth."""
    return {e.primitive.name for e in nested_equations(jax.make_jaxpr(function)(*args).eqns)}
