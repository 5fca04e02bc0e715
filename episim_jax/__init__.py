"""Differentiable compartmental epidemic models on JAX. The names in `__all__` are the public API."""

import os as _os

import jax as _jax

if "JAX_ENABLE_X64" not in _os.environ:
    _jax.config.update("jax_enable_x64", True)

from episim_jax.analysis.bifurcation import bifurcation
from episim_jax.analysis.equilibria import equilibria
from episim_jax.analysis.formulas import formulas
from episim_jax.analysis.global_stability import global_stability
from episim_jax.analysis.reproduction import critical_value, effective_r, next_generation, r0
from episim_jax.analysis.sensitivity import sensitivity
from episim_jax.batch.sweep import sweep
from episim_jax.control.optimal import optimal_control
from episim_jax.control.studies import compare_controls, sweep_controls
from episim_jax.errors import EpisimError, EpisimWarning, InputError, SolverError
from episim_jax.io.models import load, save
from episim_jax.model.model import Model
from episim_jax.solve.simulate import simulate
from episim_jax.version import __version__
