"""Problems whose minimisers are known in closed form, composed at random from a seed.

``generate(seed)`` gives the problem, the arguments for `minimize`, and a measure of any point's error.
``build(replace(draw_recipe(seed), n=5000))`` gives a variant of it. ``build(draw_wide_recipe(seed))`` also
draws the structured kinds and restarts.
"""

from .compose import Generated, build, generate
from .recipe import Recipe, draw_recipe, draw_wide_recipe

__all__ = ["Generated", "Recipe", "build", "draw_recipe", "draw_wide_recipe", "generate"]
