# The public names. Each is a promise. Type checkers and the lazy loader both read this one list.
from .bayes.checks.result import ModelCheck as ModelCheck
from .bayes.fit import BayesianFit as BayesianFit
from .bayes.priors import (
    Beta as Beta,
    Cauchy as Cauchy,
    LogNormal as LogNormal,
    Normal as Normal,
    StudentT as StudentT,
    Uniform as Uniform,
)
from .bayes.sensitivity.study import SensitivityStudy as SensitivityStudy, sensitivity as sensitivity
from .bayes.storage.loading import load as load
from .containers.age_period import AgePeriodTable as AgePeriodTable
from .containers.excess_statistics import ExcessStatistics as ExcessStatistics
from .containers.experience import Experience as Experience
from .containers.records import Records as Records
from .containers.triangle import Triangle as Triangle, Triangles as Triangles
from .core.errors import (
    ClaimcastError as ClaimcastError,
    ClaimcastWarning as ClaimcastWarning,
    EngineError as EngineError,
    FitError as FitError,
    InputError as InputError,
)
from .core.findings import Finding as Finding
from .core.resources import example_path as example_path
from .excess.fit import ExcessFit as ExcessFit
from .excess.model import ExcessLayer as ExcessLayer
from .health.backtest.result import InflationBacktest as InflationBacktest
from .health.backtest.run import backtest_inflation as backtest_inflation
from .health.classical.fit import TrendFit as TrendFit
from .health.classical.lines import (
    LinesFit as LinesFit,
    PooledGLS as PooledGLS,
    SeparateLines as SeparateLines,
)
from .health.classical.rusam import Rusam as Rusam, RusamFit as RusamFit
from .health.comparison.result import InflationComparison as InflationComparison
from .health.comparison.run import compare_inflation as compare_inflation
from .health.error_structure.fit import ErrorStructureFit as ErrorStructureFit
from .health.error_structure.model import ErrorStructure as ErrorStructure
from .health.forecast.fit import InflationFit as InflationFit
from .health.inflation.model import ProductInflation as ProductInflation
from .health.repricing.fit import RepricingFit as RepricingFit
from .health.repricing.model import Repricing as Repricing
from .health.repricing.sensitivity import UnisexSensitivity as UnisexSensitivity
from .health.simulation.portfolio import (
    SimulatedPortfolio as SimulatedPortfolio,
    simulate_portfolio as simulate_portfolio,
)
from .health.trend.model import MedicalTrend as MedicalTrend
from .inputs.ages.reader import read_age_period as read_age_period
from .inputs.excess_statistics import read_excess_statistics as read_excess_statistics
from .inputs.health.experience import read_experience as read_experience
from .inputs.health.profile import read_profile as read_profile
from .inputs.health.records import read_records as read_records
from .inputs.triangles.reader import read_triangles as read_triangles
from .projection.classical.fdm import FDM as FDM
from .projection.classical.rusam import ClassicalRusam as ClassicalRusam
from .projection.comparison.result import ProjectionComparison as ProjectionComparison
from .projection.comparison.run import compare_projections as compare_projections
from .projection.fit import ProjectionFit as ProjectionFit, ProjectionSimulation as ProjectionSimulation
from .projection.gapc.model import GAPC as GAPC, LCA as LCA
from .projection.tables import AgePeriodTables as AgePeriodTables
from .projection.trend.fit import AgeTrendFit as AgeTrendFit
from .projection.trend.model import AgeTrend as AgeTrend
from .reserving.backtest.result import Backtest as Backtest
from .reserving.backtest.run import backtest as backtest
from .reserving.backtest.schedule_p import read_schedule_p as read_schedule_p
from .reserving.comparison import ReserveComparison as ReserveComparison, compare_reserves as compare_reserves
from .reserving.models.clark.fit import ClarkFit as ClarkFit
from .reserving.models.clark.model import Clark as Clark
from .reserving.models.csr.fit import CSRFit as CSRFit
from .reserving.models.csr.model import CSR as CSR
from .reserving.models.factors.chain_ladder import ChainLadder as ChainLadder
from .reserving.models.factors.expected_loss import (
    Benktander as Benktander,
    BornhuetterFerguson as BornhuetterFerguson,
    CapeCod as CapeCod,
)
from .reserving.models.factors.fit import FactorFit as FactorFit
from .reserving.models.factors.mack import Mack as Mack
from .reserving.models.factors.mack_bootstrap import MackBootstrap as MackBootstrap
from .reserving.models.factors.munich import MunichChainLadder as MunichChainLadder
from .reserving.models.growth.fit import GrowthFit as GrowthFit
from .reserving.models.growth.model import GrowthCurve as GrowthCurve
from .reserving.models.paid_incurred.fit import PaidIncurredFit as PaidIncurredFit
from .reserving.models.paid_incurred.model import PaidIncurred as PaidIncurred
from .reserving.models.runoff.fit import RunoffFit as RunoffFit
from .reserving.models.runoff.model import Runoff as Runoff
from .reserving.models.tweedie.fit import TweedieFit as TweedieFit
from .reserving.models.tweedie.model import Tweedie as Tweedie
from .reserving.result import ReserveFit as ReserveFit
from .reserving.review.result import ReserveReview as ReserveReview
from .reserving.review.run import review as review

__version__: str
