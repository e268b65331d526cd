"""The Biot model and its surrogates: every fast path against the general one."""

from functools import cache

import numpy as np
import pytest
import torch
from pyro import poutine
from pyro.infer import NUTS, Predictive
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad
from support import TINY, run

from pyro_dahmc import BiotModel, DelayedAcceptanceHMC, FinSolver, InputError, adaptive_kernel, load_surrogate
from pyro_dahmc.biot import solver as solver_module
from pyro_dahmc.biot.measurements import Measurements, fit_conditions
from pyro_dahmc.biot.settings import SURROGATES
from pyro_dahmc.biot.surrogate_files import save_surrogate
from pyro_dahmc.infer.arrays import to_tensor
from pyro_dahmc.infer.forward import LinearMap, predict
from pyro_dahmc.infer.laplace import by_differences, find_laplace
from pyro_dahmc.infer.metric import Metric
from pyro_dahmc.infer.potential import Potential
from pyro_dahmc.io.configuration import make_settings
from pyro_dahmc.studies import stages
from pyro_dahmc.surrogates.fused import FusedPotential

EXTRAS = {
    "plain": {},
    "student": {"noise.likelihood": "student_t"},
    "calibrated": {"sensors.offset_sd": 0.01, "sensors.gain_sd": 0.01},
}


def settings_for(surrogate, extra="plain", **more):
    return make_settings({"surrogate": surrogate, **TINY, "surrogate.batch": 32, **EXTRAS[extra], **more})


@cache
def fitted(surrogate, extra="plain"):
    case = stages.case_of(settings_for(surrogate, extra))
    return case, stages.train(case, settings_for(surrogate, extra))


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("surrogate", ["mlp", "linear", "coarse", "pinn_operator", "pinn"])
def test_flat_potentials_equal_pyros(surrogate, extra):
    case, trained = fitted(surrogate, extra)
    model = case.model.with_forward(trained.learner.surrogate)
    flat, general = model.flat_potential(), initialize_model(model)[1]
    positions = trained.laplace.sample(3, np.random.default_rng(0))
    energies, gradients = flat.energy_and_gradient(positions)
    np.testing.assert_allclose(flat.energy(positions), energies, atol=1e-3)
    for position, energy, gradient in zip(to_tensor(positions), energies, gradients, strict=True):
        slopes, value = potential_grad(general, {"sigma": position[0].clone(), "z": position[1:].clone()})
        assert energy == pytest.approx(value.item(), abs=1e-3)
        np.testing.assert_allclose(gradient, np.r_[slopes["sigma"], slopes["z"]], atol=1e-4 * np.abs(gradient).max())


def test_the_fused_trajectory_equals_the_general_one():
    case, trained = fitted("mlp")
    fused, rng = case.model.with_forward(trained.learner.surrogate).flat_potential(), np.random.default_rng(0)
    assert isinstance(fused, FusedPotential)
    start = fused.point(trained.laplace.sample(5, rng), True)
    arguments = start, rng.standard_normal(start.position.shape), Metric(trained.laplace.root), 0.3, 6
    np.testing.assert_allclose(
        fused.trajectory(*arguments)[0].position, Potential.trajectory(fused, *arguments)[0].position, atol=1e-6
    )


def test_the_kernel_draws_the_same_on_both_paths():
    case, trained = fitted("mlp")
    models, draws = [case.model, case.model.with_forward(trained.learner.surrogate)], []
    start = {"sigma": to_tensor(trained.laplace.mean[0]), "z": to_tensor(trained.laplace.mean[1:])}
    for pair in models, [poutine.scale(model, scale=1.0) for model in models]:
        kernel = DelayedAcceptanceHMC(*pair, inverse_mass_matrix=trained.laplace.covariance, step_size=0.3)
        kernel.initial_params = start
        kernel.setup(0)
        kernel._seed = 7
        draws.append([kernel.sample(start)["z"] for _ in range(10)])
        assert isinstance(kernel._run.chains.surrogate, FusedPotential) == (pair is models)
    np.testing.assert_allclose(*draws, atol=1e-4)


def test_adaptive_kernel_takes_a_biot_model_on_the_fast_path():
    case, _ = fitted("linear")
    kernel, paths = adaptive_kernel(case.model, case.solver, budget=800, progress=False), set()
    mcmc = run(kernel, hook_fn=lambda kernel, *_: paths.add(type(kernel._run.chains.surrogate)))
    assert paths == {FusedPotential}
    assert mcmc.diagnostics()["second-stage acceptance rate"]["chain 0"] > 0.9


def test_a_changed_model_or_solver_is_not_bypassed():
    case, trained = fitted("linear")

    class Tempered(BiotModel):
        def __call__(self):
            return poutine.scale(super().__call__, scale=0.5)()

    class Shifted(FinSolver):
        def forward(self, parameters):
            return super().forward(parameters) + 1

    assert Tempered(case.solver, case.observations, case.model.prior).flat_potential() is None
    shifted = Shifted(case.problem, case.solver.setup.t, case.solver.setup.x, degree=3, nt=61, nx=41)
    energies = [
        case.model.with_forward(f).flat_potential().energy(trained.laplace.mean[None]) for f in (shifted, case.solver)
    ]
    assert energies[0] > energies[1] + 1000


def test_predictive_and_stock_nuts():
    case, _ = fitted("linear")
    for parallel in False, True:
        prior = Predictive(case.model, num_samples=7, parallel=parallel)(observe=False)
        assert prior["y"].shape == (7, 152) and prior["y"].std(0).min() > 0
        assert prior["alpha"].reshape(7, -1).shape == (7, 10)
    draws = run(NUTS(case.model, max_tree_depth=3), draws=5, warmup=10).get_samples()
    assert Predictive(case.model, draws)(observe=False)["y"].shape == (5, 152)


def test_non_finite_observations_are_refused():
    case, _ = fitted("linear")
    with pytest.raises(InputError, match="1 non-finite"):
        BiotModel(case.solver, np.r_[np.nan, case.observations[1:]], case.model.prior)


def test_laplace_is_exact_for_a_linear_map():
    case, trained = fitted("linear")
    linear = trained.learner.surrogate
    model = BiotModel(linear, case.observations, case.model.prior, noise_shape=1e8, noise_rate=1e8 / 0.04)
    laplace = find_laplace(model, by_differences(lambda rows: predict(linear, rows)), *model.prior_centre())
    (centre, value, slope), root = linear.arrays(), case.model.prior.root
    covariance = np.linalg.inv(np.eye(10) + root @ slope @ slope.T @ root / 0.04**2)
    mean = covariance @ root @ slope @ (case.observations - value + centre @ slope) / 0.04**2
    np.testing.assert_allclose(laplace.covariance[1:, 1:], covariance, atol=1e-4)
    np.testing.assert_allclose(laplace.mean[1:], mean, atol=1e-4)


def test_few_observations_do_not_collapse_the_noise():
    case = stages.case_of(make_settings({"data.every": 1700, "solver.nt": 61, "solver.nx": 41}))
    laplace = find_laplace(case.model, by_differences(case.solver.predict), *case.model.prior_centre())
    assert len(case.observations) == 16
    assert 0.01 < np.exp(laplace.mean[0]) < 0.1


@pytest.mark.parametrize("extra", ["plain", "calibrated"])
def test_the_pinns_derivatives_and_conditions(extra):
    case, trained = fitted("pinn", extra)
    network, parameters = trained.learner.surrogate, to_tensor(trained.laplace.tangent.arrays()[0])[None]
    t, x = np.array([1000.0]), np.array([0.6])

    def u(dt, dx):
        return network.temperature(network.points(t + dt, x + dx), parameters).item()

    differences = (
        u(0, 0),
        (u(20, 0) - u(-20, 0)) / 40,
        (u(0, 0.01) - u(0, -0.01)) / 0.02,
        (u(0, 0.01) - 2 * u(0, 0) + u(0, -0.01)) / 1e-4,
    )
    assert [part.item() for part in network.jet(network.points(t, x), parameters)] == pytest.approx(
        differences, rel=0.02
    )
    t, x = np.array([0, 0, 900.0, 900.0]), np.array([0.4, 0.9, 0.3, 1.0])
    exact = case.solver.temperatures(parameters.numpy(), t, x)[0]
    np.testing.assert_allclose(network.temperature(network.points(t, x), parameters), exact, atol=1e-4)


@pytest.mark.parametrize(
    ("surrogate", "more"),
    [
        ("pinn", {}),
        ("pinn", {"surrogate.recipe": "paper", "surrogate.noise_weighting": True}),
        ("pinn_general", {}),
        ("pinn_operator", {}),
    ],
)
def test_physics_informed_training_never_calls_the_solver(surrogate, more, monkeypatch):
    settings = settings_for(surrogate, sampler="hmc", **more)
    case = stages.case_of(settings)

    def forbidden(*_):
        raise AssertionError("the solver was called")

    monkeypatch.setattr(solver_module, "march", forbidden)
    trained = stages.train(case, settings)
    before = [tensor.clone() for tensor in trained.learner.surrogate.parameters()]
    stages.sample(case, trained, settings)
    refined = not all(map(torch.equal, before, trained.learner.surrogate.parameters()))
    assert refined == (surrogate != "pinn_general")
    with pytest.raises(AssertionError):
        case.solver.predict(np.zeros((1, 10)))


@pytest.mark.parametrize("extra", ["plain", "calibrated"])
def test_the_operator_handles_measured_boundaries(extra):
    more = {"data.simulate": "rig", "prior.sd": 100, "solver.nt": 801, "solver.nx": 201, "surrogate.steps": 150}
    settings = settings_for("pinn_operator", extra, **more)
    case = stages.case_of(settings)
    trained = stages.train(case, settings)
    parameters = case.model.parameters_at(to_tensor(trained.laplace.sample(20, np.random.default_rng(0)))).numpy()
    assert np.abs(predict(trained.learner.surrogate, parameters) - case.solver.predict(parameters)).mean() < 1e-4


@pytest.mark.parametrize("surrogate", SURROGATES)
def test_saving_loading_and_refusing(surrogate, tmp_path):
    (case, trained), path = fitted(surrogate), tmp_path / "surrogate.safetensors"
    save_surrogate(path, trained.learner.surrogate, case.solver)
    alpha = trained.laplace.tangent.arrays()[0][None] + 1
    np.testing.assert_array_equal(
        predict(load_surrogate(path, case.solver), alpha), predict(trained.learner.surrogate, alpha)
    )
    with pytest.raises(InputError, match="differs in coefficient c0"):
        load_surrogate(path, stages.case_of(settings_for(surrogate, **{"problem.c0": 30_000})).solver)
    elsewhere = FinSolver(case.problem, [100, 200], 0.5, degree=3)
    if surrogate in ("mlp", "linear"):
        with pytest.raises(InputError, match="observation times"):
            load_surrogate(path, elsewhere)
    else:
        assert predict(load_surrogate(path, elsewhere), alpha).shape == (1, 2)


def test_a_pickle_is_never_opened(tmp_path):
    torch.save(LinearMap(np.ones(1), np.ones(1), np.ones((1, 1))), tmp_path / "weights.pt")
    with pytest.raises(InputError, match="not a surrogate"):
        load_surrogate(tmp_path / "weights.pt", fitted("linear")[0].solver)


@pytest.mark.parametrize("surrogate", SURROGATES)
def test_no_tensor_ignores_its_inputs_device(surrogate):
    """With no GPU at hand: a tensor made on the default device would be a meta tensor, and fail."""
    settings = settings_for(
        surrogate, "calibrated", **{"mcmc.num_samples": 8, "mcmc.warmup_steps": 20, "mcmc.num_chains": 2}
    )
    with torch.device("meta"):
        case = stages.case_of(settings)
        draws = stages.sample(case, stages.train(case, settings), settings).get_samples()["z"]
    assert draws.device.type == "cpu" and draws.isfinite().all()


def test_conditions_are_smooth_and_agree_at_the_corners():
    t, x = np.linspace(0, 100, 400), np.linspace(0, 1, 7)
    clean = 20 + np.sin(t[:, None] / 20 + 2 * x)
    values = clean + 0.05 * np.random.default_rng(0).standard_normal(clean.shape)
    values[100:104, 0] = np.nan
    conditions = fit_conditions(Measurements(t, x, values, np.full(400, 20.0)))
    np.testing.assert_allclose(conditions.initial([0, 1]), [conditions.left(0), conditions.right(0)], atol=1e-12)
    assert np.std(conditions.left(t) + 20 - clean[:, 0]) < 0.015
