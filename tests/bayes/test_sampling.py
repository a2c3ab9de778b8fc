"""The compiled back ends, with two chains at once."""

import subprocess
import sys
import textwrap
from pathlib import Path

import pymc as pm

from tests.bayes.models import SHORT, assert_exact_posterior, herds


def test_nutpie_runs_two_chains_as_threads():
    idata = pm.sample(
        model=herds("laplace2"), chains=2, cores=2, nuts_sampler="nutpie", random_seed=1, **SHORT
    )
    assert_exact_posterior(idata)


def test_compiled_chains_run_by_fork_and_by_spawn(tmp_path):
    """In a process of its own, since forking one that has threads is unsafe."""
    script = tmp_path / "run.py"
    code = f"""
        import sys, warnings
        sys.path.insert(0, {str(Path(__file__).parents[2])!r})
        if __name__ == "__main__":
            import pymc as pm
            from tests.bayes.models import assert_exact_posterior, herds
            warnings.simplefilter("error", UserWarning)
            for start in ("fork", "spawn"):
                assert_exact_posterior(pm.sample(
                    model=herds("laplace2"), chains=2, cores=2, mp_ctx=start, nuts_sampler="pymc",
                    random_seed=1, **{SHORT}
                ))
    """
    script.write_text(textwrap.dedent(code))
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert "UserWarning" not in run.stderr
    assert "LaplaceWarning" not in run.stderr
