"""How often the three tests reject at 5% under a singular V: true models, and wrong ones."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "diagnostics"))

from misspecified import MODELS, pvalues

if __name__ == "__main__":
    for model in MODELS:
        level, power = pvalues(model, 2000, wrong=False), pvalues(model, 200, wrong=True)
        for test in level:
            rates = (f"{(found[test] < 0.05).mean():.1%}" for found in (level, power))
            print(f"{model:12}{test:26}", *rates)
