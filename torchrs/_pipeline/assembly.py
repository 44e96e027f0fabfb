"""Choosing an estimator's stages, once, from its scene and its options.

A `Design` settles the initializer and the calibration. From it come, in this order, the receiver (`receiver_for`), the
positioning (`locator_for`), and the stages between them (`stages_for`).

A `LearnedInitializer` holds at most one of two networks. Its `_acquisition` is set if it runs the general network,
which suits any room. Its `_network` is one that was trained for this scene alone, such as a radio map. `options.paper`
means that the paper's algorithm replaces the joint fit.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import torch

from torchrs._base.errors import InputError
from torchrs._files.calibration import (
    Calibration,
    absorbs_multipath,
    as_calibration,
    correction_and_weights,
    multipath_map,
    shared_pattern,
    usual_misfit,
)
from torchrs._frontends.coherent import CoherentFrontEnd
from torchrs._frontends.initializers.coherent import CoherentSearch, needs_coherent_search
from torchrs._frontends.initializers.field import Field
from torchrs._frontends.initializers.first_paths import suits_first_paths
from torchrs._frontends.initializers.learned import LearnedInitializer
from torchrs._frontends.initializers.start import Initializer
from torchrs._frontends.joint_fit.front_end import JointFitFrontEnd
from torchrs._frontends.joint_fit.scatterers import ScattererMapper
from torchrs._frontends.joint_fit.screening import JointFitScreen
from torchrs._frontends.network.front_end import NetworkFrontEnd
from torchrs._frontends.network.network import PATCH_OFFSETS
from torchrs._frontends.paper.front_end import PaperFrontEnd
from torchrs._frontends.radio_map.radio_map import RadioMap
from torchrs._frontends.radio_map.stage import RadioMapStage
from torchrs._frontends.receiver.misfit import MisfitTest
from torchrs._frontends.receiver.receiver import Receiver
from torchrs._frontends.reflections.predicted import PredictedReflections
from torchrs._model.signal import SignalModel
from torchrs._pipeline import readers, steps
from torchrs._pipeline.graphs import GraphRunner
from torchrs._pipeline.options import Options
from torchrs._pipeline.stages import FixedShapeStages, OptionalSteps, Stages
from torchrs._positioning.locator import Locator
from torchrs._scene import Scene


@dataclass(frozen=True)
class Design:
    """What a scene and the caller's options call for."""

    scene: Scene
    options: Options  # the caller's. With a radio map, `init`, `checkpoint` and `refinement` are the defaults.
    calibration: Calibration | None
    asked_initializer: Initializer  # the one that the caller named, which may hold a radio map
    initializer: Initializer  # the one that gives the first guesses
    radio_map: RadioMap | None

    @classmethod
    def of(cls, scene: Scene, options: Options) -> "Design":
        """The design, or an InputError if the options do not go with the scene."""
        if not options.shares_phase(scene) and (options.is_rml or options.paper):
            raise InputError("The paper's algorithm needs stripes that share a phase. Use the grid or learned init.")
        calibration = as_calibration(options.calibration, scene)
        asked = options.initializer(scene)
        radio_map = None if options.paper else radio_map_of(asked)
        if radio_map is not None:
            options = options.beside_radio_map()
        initializer = asked if radio_map is None else options.initializer(scene)
        design = cls(scene, options, calibration, asked, initializer, radio_map)
        design._check_refinable()
        return design

    @property
    def shares_phase(self) -> bool:
        return self.options.shares_phase(self.scene)

    @property
    def general_network(self) -> LearnedInitializer | None:
        """The initializer, if it holds the network for any room. That network then also reads the lines of sight."""
        if (
            isinstance(self.initializer, LearnedInitializer)
            and self.initializer._acquisition
            and not self.options.paper
        ):
            return self.initializer
        return None

    @cached_property
    def uses_coherent_grid(self) -> bool:
        """Whether a grid over the whole region replaces all other stages, as for single antennas in a narrow band."""
        is_on_grid = self.options.choice(self.scene).init == "grid"
        if isinstance(self.initializer, LearnedInitializer):  # one that has no network for this scene uses the grid
            is_on_grid |= not (self.initializer._acquisition or self.initializer._network)
        return is_on_grid and self.shares_phase and not self.options.paper and needs_coherent_search(self.scene)

    def _check_refinable(self) -> None:
        """Refuse a gradient or predicted reflections with the paper's algorithm or the coherent grid.

        Neither offers them. Predicted reflections give no gradient either.
        """
        lacks_default_refinement = self.options.paper or self.uses_coherent_grid
        predicts_reflections = self.scene.reflections == "predicted"
        if self.options.differentiable and (lacks_default_refinement or predicts_reflections):
            raise InputError(
                "differentiable=True needs arrays or a wide band, the default refinement and 'reflections: free'. "
                "The losses, such as `jml_loss`, are differentiable in any scene."
            )
        if predicts_reflections and lacks_default_refinement:
            raise InputError(
                "'reflections: predicted' needs arrays or a wide band, and the default refinement. For single "
                "antennas in a narrow band, and for the paper's algorithm, give 'reflections: free'."
            )


def radio_map_of(initializer: Initializer) -> RadioMap | None:
    """The radio map that a learned initializer's checkpoint holds, if any."""
    network = initializer._network if isinstance(initializer, LearnedInitializer) else None
    return network if isinstance(network, RadioMap) else None


def receiver_for(design: Design) -> Receiver:
    """The receiver, which applies the calibration's correction and its weight for each antenna.

    The weights even out the antennas' noise within each stripe, or for the coherent grid across all stripes. For the
    paper's stages it works in double precision, and keeps even a hall's far echoes.
    """
    options = design.options
    dtype = torch.complex64 if options.precision == "single" and not options.paper else torch.complex128
    correction, weights = correction_and_weights(
        design.calibration, design.scene, across_stripes=design.uses_coherent_grid
    )
    # The network also reads up to so many resolution cells beside each path's delay, so the frames must hold those.
    margin_in_cells = max(PATCH_OFFSETS) if design.general_network else 0.0
    drops_far_echoes = not options.paper
    model = SignalModel(design.scene)
    return Receiver(model, dtype, correction, weights, options.compile, margin_in_cells, drops_far_echoes)


def locator_for(design: Design, receiver: Receiver) -> Locator:
    """The positioning. A survey's multipath map corrects the phases here, unless the coherent grid holds it."""
    corrects_phases = design.shares_phase and not design.uses_coherent_grid
    multipath = multipath_map(design.calibration, len(design.scene.stripes)) if corrects_phases else None
    return Locator(receiver.unknowns, design.shares_phase, multipath)


def stages_for(design: Design, locator: Locator, steady_phases: bool) -> Stages | CoherentFrontEnd:
    """All stages after the receiver, with the optional steps in the order in which they run.

    `steady_phases` says whether each stripe's phase offset holds from one snapshot to the next. A joint fit adds a
    step of its own, the polish on the coherent cost. Without any step no shape depends on the data, so a `GraphRunner`
    can run all stages as one compiled graph.
    """
    if design.uses_coherent_grid:
        return _coherent_grid(design, locator)
    optional = _optional_steps(design, locator, steady_phases)
    graphs = GraphRunner()
    reader = _reader(design, locator, graphs, bool(optional))
    if reader.joint_fit is not None:
        optional.refinements.insert(0, partial(steps.polished, reader.joint_fit, locator))
    kind = Stages if optional else FixedShapeStages
    return kind(locator, design.initializer, reader, graphs, optional)


def _optional_steps(design: Design, locator: Locator, steady_phases: bool) -> OptionalSteps:
    """The steps that a calibration, the scene or a radio map calls for.

    Preparations run before a snapshot is read, corrections on its reading, and refinements after the cycle search.
    """
    optional = OptionalSteps()
    if locator.multipath is not None:
        optional.corrections.append(partial(steps.without_mapped_multipath, locator))
    if design.scene.reflections == "predicted":
        reflections = PredictedReflections(locator.unknowns.axes)
        optional.modules["reflections"] = reflections
        optional.refinements.append(partial(steps.with_predicted_reflections, reflections, locator))
    if design.radio_map is not None:
        radio_map = RadioMapStage(design.radio_map, locator, steady_phases)
        optional.modules["radio_map"] = radio_map
        optional.preparations.append(partial(steps.with_map_prior, radio_map))
        optional.corrections.append(steps.narrowed_by_map_prior)
        optional.refinements.append(partial(steps.with_map_echoes, radio_map))
    return optional


def _coherent_grid(design: Design, locator: Locator) -> CoherentFrontEnd:
    """The front end for single antennas in a narrow band."""
    calibration = design.calibration
    multipath = multipath_map(calibration, sum(design.scene.antenna_counts))
    search = CoherentSearch(Field(locator.unknowns, multipath, shared_pattern(calibration)))
    usual_unexplained = usual_misfit(calibration, has_arrays=False)  # a share of the signal
    return CoherentFrontEnd(locator, search, usual_unexplained, design.options.most_scatterers)


def _reader(design: Design, locator: Locator, graphs: GraphRunner, has_steps: bool) -> readers.ChunkReader:
    """The network, the joint fit, or one of the combinations that `readers.py` lists.

    With `has_steps`, optional steps keep the stages from being one compiled graph, so the network gets its own.
    """
    options = design.options
    most_scatterers = options.most_scatterers
    usual_unexplained = usual_misfit(design.calibration, has_arrays=True) or 0.0  # a share of the signal
    misfit = MisfitTest(locator.model, usual_unexplained, most_scatterers)
    if design.general_network is None:
        return readers.JointFitAlone(locator, design.initializer.search, _joint_fit(design, misfit))

    # The network would correct for echoes that some calibrations have already taken out.
    network = NetworkFrontEnd(design.general_network, misfit, corrects=not absorbs_multipath(design.calibration))
    is_alone = options.init != "auto" and not most_scatterers  # it was asked for by name, and without scatterers
    # Whether the network keeps every shape fixed, as compiling needs. In a hall that is costly, because the grid of
    # first guesses then runs for every snapshot, and not only for the weak ones.
    network.fixed = bool(options.compile or (is_alone and not suits_first_paths(design.scene)))
    if is_alone:
        return readers.NetworkAlone(locator, network, graphs if has_steps else None)

    joint_fit = _joint_fit(design, misfit)
    if most_scatterers and options.scatterers != "auto":  # a given number of scatterers is fitted in every row
        return readers.NetworkThenJointFit(locator, network, graphs, joint_fit)
    screen = JointFitScreen(locator.model, maps=most_scatterers > 0)  # if it `maps`, it looks for one more path too
    has_misplaced_stripes = locator.unknowns.width > 1  # the tolerance lets a stripe's angles be off, and its delay
    kind = readers.ScreenedScatterers if has_misplaced_stripes else readers.ScreenedJointFit
    return kind(locator, network, graphs, joint_fit, screen)


def _joint_fit(design: Design, misfit: MisfitTest) -> JointFitFrontEnd:
    """The joint fit or the paper's stages, with the search for scatterers.

    A learned initializer brings a fallback: the grid search, for the snapshots that its own guesses fit poorly.
    """
    options = design.options
    fallback = design.initializer._fallback if isinstance(design.initializer, LearnedInitializer) else None
    most_scatterers = options.most_scatterers
    finds_count = options.scatterers == "auto"  # the data says how many scatterers there are
    mapper = ScattererMapper(misfit.model, most_scatterers, finds_count) if most_scatterers else None
    kind = PaperFrontEnd if options.paper else JointFitFrontEnd
    return kind(misfit, mapper, fallback, options.amplitudes_nonnegative)
