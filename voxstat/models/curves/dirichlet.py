"""A Dirichlet-process mixture of MMGLMs (Kim's thesis, chapter 5)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from voxstat.arrays import Array, ratio
from voxstat.declarations import Integer, Number, option
from voxstat.errors import InputError
from voxstat.manifolds import Manifold
from voxstat.models.curves.dirichlet_sampler import Chains, covariate_log_density
from voxstat.models.curves.dirichlet_slopes import cluster_maps
from voxstat.models.curves.neighbours import k_means, standardised
from voxstat.models.curves.nonparametric import Nonparametric, nonparametric_fit
from voxstat.models.data import Covariates, Sample
from voxstat.models.fitted import Fit, Map
from voxstat.models.null_model import Hypothesis
from voxstat.models.traits import Traits

MOST_CLUSTERS = 32
SPARE_CLUSTERS = 8  # left empty at the start, so that new ones can open
PRIOR_SD = 2  # of the base and the slopes, in SDs of the data per coordinate
LEAST_SPREAD = 1e-30
MIXED_WELL = 1.2  # split R̂

# Adaptation during burn-in.
LEAST_NOISE_SD = 1e-4  # relative to the prior's
TARGET_ACCEPTANCE = 0.8
ADAPTATION_RATE = 0.3
MOST_STEP_SIZE = 0.6

# What predictions are made from.
KEPT_DRAWS = 10
FEW_ROWS = 500
CLUSTERS_FOR_FEW_ROWS = 8
NEGLIGIBLE_WEIGHT = 1e-6


@dataclass(frozen=True)
class Dirichlet(Nonparametric):
    traits = Traits(
        solvers=("geodesic",), citations=("kim", "neal"), panel="curve", has_scores=False, slow=True
    )

    iterations: int = option(300, Integer(15), "The number of sweeps of the sampler.")
    concentration: float = option(
        1.0,
        Number(1e-3, 100),
        "The concentration of the Dirichlet process. A larger one gives more clusters.",
    )

    def describe(self) -> str:
        return (
            f"a Dirichlet-process mixture of MMGLMs (concentration {self.concentration}), sampled "
            f"for {self.iterations} iterations of which the first third were discarded"
        )

    def bind(self, covariates: Covariates, hypotheses: list[Hypothesis], image: bool) -> Self:
        if covariates.named.shape[1] == 0:
            raise InputError("--model dirichlet needs at least one covariate in the formula.")
        return super().bind(covariates, hypotheses, image)

    def fit_curve(self, sample: Sample, covariates: Covariates) -> Fit:
        chains = self._start(sample, standardised(covariates.matrix, covariates))
        burn_in = self.iterations // 3
        for _ in range(burn_in):
            _adapt(chains, *chains.sweep())

        kept = np.linspace(burn_in, self.iterations - 1, KEPT_DRAWS).round().astype(int)
        acceptance, errors, cluster_counts, draws, labels = [], [], [], [], []
        for iteration in range(burn_in, self.iterations):
            accepted, error = chains.sweep()
            acceptance.append(accepted)
            errors.append(error)
            cluster_counts.append(np.count_nonzero(chains.counts(), axis=1))
            if iteration in kept:
                draws.append(_snapshot(chains))
                labels.append(chains.labels.copy())

        state = {key: np.concatenate([draw[key] for draw in draws], axis=1) for key in draws[0]}
        r_hat = _split_r_hat(np.array(errors))
        assignment = _representative(np.array(labels), sample.present)
        maps = {
            "assignment": Map(
                assignment,
                "Cluster of each row of design.tsv, 1 the largest, in the most typical draw",
            ),
            "cluster-count": Map(
                np.mean(cluster_counts, axis=0), "Posterior mean number of clusters"
            ),
            "acceptance": Map(np.mean(acceptance, axis=0), "Acceptance rate of the HMC steps"),
            "r-hat": Map(r_hat, f"Split R̂ of the residual trace; converged below {MIXED_WELL}"),
        }
        fit = nonparametric_fit(self, sample, covariates, state, maps, converged=r_hat < MIXED_WELL)
        count = _stored_clusters(len(covariates.matrix))
        clusters = cluster_maps(sample, covariates, assignment, fit.frames, count)
        return replace(fit, maps=maps | clusters)

    def _start(self, sample: Sample, rows: Array) -> Chains:
        """Begin with too many clusters: Gibbs steps merge far more readily than they split."""
        mean, coordinates = sample.tangent()
        spread = sample.spread() + LEAST_SPREAD
        covariates = np.broadcast_to(rows, (len(mean), *rows.shape))
        features = np.concatenate([covariates, coordinates / spread[:, None, None]], axis=-1)
        count = int(np.clip(np.sqrt(len(rows)) / 2, 1, MOST_CLUSTERS - SPARE_CLUSTERS))
        return Chains(
            sample,
            rows,
            centre=mean,
            prior_sd=PRIOR_SD * spread / np.sqrt(sample.space.dim),
            labels=k_means(features, count)[1],
            slots=MOST_CLUSTERS,
            concentration=self.concentration,
        )

    def predict_curve(
        self,
        space: Manifold,
        state: dict[str, Array],
        training: Covariates,
        new: Covariates,
        predictor: Sample | None = None,
    ) -> Array:
        """The Fréchet mean of the clusters' predictions, weighted by their chance at each row."""
        rows = standardised(new.matrix, training)
        voxels, count = state["size"].shape
        clusters_per_draw = _stored_clusters(len(training.matrix))
        frames = space.frames(state["base"].reshape(-1, space.size))
        slopes = space.components(frames, state["coef"].reshape(len(frames), -1, space.size))
        predicted = np.empty((voxels, len(rows), space.size))
        for index, row in enumerate(rows):
            weights = _cluster_weights(state, row, clusters_per_draw)
            # A cluster's geodesic means nothing far from its rows, and may overflow there.
            weights[weights <= NEGLIGIBLE_WEIGHT] = 0
            steps = (row @ slopes) * (weights.reshape(-1, 1) > 0)
            points = space.points(space.move(frames, steps)).reshape(voxels, count, -1)
            predicted[:, index] = space.points(space.mean_frames(points, weights)[0])
        return predicted


def _adapt(chains: Chains, acceptance: Array, mean_square: Array) -> None:
    """Tune the noise and the step size. A valid chain needs them fixed after burn-in."""
    noise_sd = np.sqrt(mean_square / chains.space.dim)
    chains.noise_sd = np.maximum(noise_sd, LEAST_NOISE_SD * chains.prior_sd)
    factor = np.exp(ADAPTATION_RATE * (acceptance - TARGET_ACCEPTANCE))
    chains.step_size = np.minimum(chains.step_size * factor, MOST_STEP_SIZE)


def _cluster_weights(state: dict[str, Array], row: Array, clusters_per_draw: int) -> Array:
    """Each stored cluster's size times its density at this row, adding up to 1 in each draw."""
    sizes = state["size"]
    log_density = covariate_log_density(row, state["means"], state["log variances"])
    log_density = np.where(sizes > 0, log_density, -np.inf)
    by_draw = log_density.reshape(len(sizes), -1, clusters_per_draw)
    weights = np.exp(by_draw - by_draw.max(-1, keepdims=True))
    weights *= sizes.reshape(weights.shape)
    return (weights / weights.sum(-1, keepdims=True)).reshape(sizes.shape)


def _stored_clusters(rows: int) -> int:
    """How many of a draw's largest clusters are kept, for prediction and in maps."""
    return CLUSTERS_FOR_FEW_ROWS if rows <= FEW_ROWS else MOST_CLUSTERS


def _snapshot(chains: Chains) -> dict[str, Array]:
    """The present draw, as the state that `predict` reads."""
    counts = chains.counts()
    largest = np.argsort(-counts, axis=1, kind="stable")[:, : _stored_clusters(len(chains.rows))]
    index = np.arange(len(counts))[:, None], largest
    clusters = chains.clusters[index]
    frames = clusters.frames.reshape(largest.size, -1)
    slopes = clusters.slopes.reshape(largest.size, *clusters.slopes.shape[2:])
    return {
        "size": counts[index],
        "base": chains.space.points(frames).reshape(*largest.shape, -1),
        "coef": chains.space.vectors(frames, slopes).reshape(*clusters.slopes.shape[:3], -1),
        "means": clusters.means,
        "log variances": clusters.log_variances,
    }


def _split_r_hat(trace: Array) -> Array:
    """R̂ of (sweeps, V) values, with the two halves of the chain taken as two chains."""
    half = len(trace) // 2
    halves = np.stack([trace[:half], trace[-half:]])
    within = halves.var(axis=1, ddof=1).mean(0)
    between = halves.mean(1).var(axis=0, ddof=1)
    return np.sqrt((half - 1) / half + ratio(between, within))


def _representative(draws: Array, present: Array) -> Array:
    """Of (draws, V, N) labellings, the one that agrees most with the rest on pairs of rows.

    Let A say which pairs of rows a labelling puts together. Over all draws B, Σ ‖A − B‖² is
    draws·⟨A, A⟩ − 2·Σ ⟨A, B⟩ and a constant. ⟨A, B⟩ is the sum of the squared cells of the two
    labellings' contingency table, so no N × N matrix is needed.
    """
    count, voxels, _ = draws.shape
    offsets = MOST_CLUSTERS**2 * np.arange(voxels)[:, None]

    def pairs_together(first: Array, second: Array) -> Array:
        cells = (offsets + first * MOST_CLUSTERS + second).ravel()
        table = np.bincount(cells, present.ravel(), voxels * MOST_CLUSTERS**2)
        return (table.reshape(voxels, -1) ** 2).sum(1)

    losses = [
        count * pairs_together(draw, draw) - 2 * sum(pairs_together(draw, other) for other in draws)
        for draw in draws
    ]
    best = draws[np.argmin(losses, axis=0), np.arange(voxels)]
    # Number the clusters from 1 by falling size; a missing row gets 0.
    sizes = ((best[..., None] == np.arange(MOST_CLUSTERS)) * present[..., None]).sum(1)
    rank = np.argsort(np.argsort(-sizes, axis=1, kind="stable"), axis=1)
    return (np.take_along_axis(rank, best, axis=1) + 1) * present
