"""Compiles the planner by running both strategies, so that an image starts with the code cached."""

from podgravity.demo import shop
from podgravity.planner import planning
from podgravity.policy import parsing

if __name__ == "__main__":
    for strategy in ("Full", "Classic"):
        planning.plan(shop.gathered().snapshot(), parsing.parse({"algorithm": {"strategy": strategy}}))
