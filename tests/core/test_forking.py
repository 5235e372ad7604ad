import subprocess
import sys

PROGRAM = """
import sys
from nipype import Function, Node, Workflow
from boldscout.workflows.engine.plugins import LocalWorkers

def fit():
    import numpy as np
    from boldscout import TimecourseMixture
    TimecourseMixture(2, n_jobs=2).fit(np.random.default_rng(0).normal(size=(3000, 20)))
    return 0

fit()
workflow = Workflow("after_a_fit", sys.argv[1])
workflow.add_nodes([Node(Function(function=fit), "fit")])
workflow.run(LocalWorkers({"n_procs": 1}))
"""


def test_a_step_can_use_threads_after_the_parent_has(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    done = subprocess.run([sys.executable, tmp_path / "program.py", tmp_path], timeout=90)
    assert done.returncode == 0
