"""Lists the package's public names, each with its arguments and their defaults.

Run under a release, it prints that release's list.
"""

import inspect
import json

import numpy as np
import pandas as pd

import retire
import retire.sklearn


def instances():
    """One of each public class."""
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.normal(size=(60, 3)), columns=list("yab"))
    model = retire.RetireModel.from_formula("y ~ a + b", data.assign(y=data.y + data.a))
    fit, tuned = model.fit(), model.fit_cv(3, alphas=[1, 0.1, 0])
    regressors = retire.sklearn.RetireRegressor(), retire.sklearn.RetireRegressorCV(alphas=[1, 0])
    return {
        "RetireModel": model,
        "RetireResults": fit,
        "RegularizedResults": tuned,
        "CrossValidation": tuned.cv,
        "RefitResults": model.fit_regularized(0.01, refit=True),
        "RegularizationPath": model.fit_path(n_alphas=3),
        "ExpectileProcess": model.fit_expectiles([0.3, 0.7]),
        "BootstrapResults": fit.bootstrap(5),
        "PredictionResults": fit.get_prediction(),
        "RegressionTable": retire.table(fit),
        **{type(each).__name__: each.fit(model.exog[:, 1:], model.endog) for each in regressors},
    }


def arguments(function):
    return " ".join(
        {p.VAR_KEYWORD: "**", p.VAR_POSITIONAL: "*args", p.KEYWORD_ONLY: f"*{p.name}"}.get(
            p.kind, p.name
        )
        + ("" if p.default is p.empty else f"={p.default!r}".replace(" ", ""))
        for p in inspect.signature(function).parameters.values()
    )


def _is_ours(owner, name):
    classes = type(getattr(owner, "_results", owner)).__mro__
    definer = next((kind for kind in classes if name in vars(kind)), None)
    return definer is None or definer.__module__.startswith("retire")


def surface():
    """By dotted name: the arguments of a function, or None for anything else."""
    found = {}
    for module in retire, retire.datasets, retire.sklearn:
        for name in module.__all__:
            member = getattr(module, name)
            is_made = name in ("RetireModel", "RetireRegressor", "RetireRegressorCV")
            is_called = inspect.isfunction(member) or is_made
            found[f"{module.__name__}.{name}"] = arguments(member) if is_called else None
    for label, owner in instances().items():
        for name in dir(owner):
            if (
                not name.startswith(("_", "set_"))
                and _is_ours(owner, name)
                and hasattr(owner, name)
            ):
                member = getattr(getattr(owner, "_results", owner), name)
                found[f"{label}.{name}"] = arguments(member) if inspect.ismethod(member) else None
    return found


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0, sort_keys=True))
