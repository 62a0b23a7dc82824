"""Runs a Monte Carlo study in parallel, keeping each finished draw so that it can resume."""

import argparse
import itertools
import json
import warnings

import joblib
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.harness import OUTPUT, print_table
from retire.parallel import progress


def parser(description):
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--quick", action="store_true", help="a few draws, to try it out")
    options.add_argument("--fresh", action="store_true", help="discard the draws of earlier runs")
    options.add_argument("--jobs", type=int, default=-1, help="processes; by default one per core")
    return options


def grid(**factors):
    """A task for each combination of the factors' values."""
    return [
        dict(zip(factors, values, strict=True)) for values in itertools.product(*factors.values())
    ]


def _one_draw(function, task):
    # Expected warnings, such as that of clipping, would flood the output. Draws record convergence.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore")
        return {"task": task, "rows": function(**task)}


def _key(task):
    return json.dumps(task, sort_keys=True)


def _read(path):
    done = {}
    for line in path.read_text().splitlines() if path.exists() else ():
        try:
            record = json.loads(line)
        except json.JSONDecodeError:  # the line that an interruption cut short
            continue
        done[_key(record["task"])] = record
    return done


def run(name, function, tasks, arguments, folder=OUTPUT):
    """A frame of the rows that `function(**task)` returns, each with its task's fields."""
    path = folder / f"{name}.jsonl"
    folder.mkdir(parents=True, exist_ok=True)
    if arguments.fresh:
        path.unlink(missing_ok=True)
    done = _read(path)
    waiting = [task for task in tasks if _key(task) not in done]
    records = joblib.Parallel(arguments.jobs, return_as="generator")(
        joblib.delayed(_one_draw)(function, task) for task in waiting
    )
    with path.open("a") as file, progress(len(waiting), name) as report:
        print(file=file)
        for count, record in enumerate(records, 1):
            print(json.dumps(record), file=file, flush=True)
            done[_key(record["task"])] = record
            report(count)
    return pd.DataFrame([{**task, **row} for task in tasks for row in done[_key(task)]["rows"]])


def show(frame):
    table = frame.map("{:.3f}".format).reset_index()
    names = [" ".join(name) if isinstance(name, tuple) else str(name) for name in table.columns]
    print_table(names, table.to_numpy().tolist())


def main(description, parts):
    options = parser(description)
    options.add_argument("--only", choices=list(parts))
    arguments = options.parse_args()
    for name, part in parts.items():
        if arguments.only in (None, name):
            part(arguments)
