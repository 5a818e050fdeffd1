"""The schema of each container: its roles, the column names that fill them, and its layouts.

Column names are known in English and German, and the main ones in French. A pattern must match a whole name
after `parsing.names.compact_name`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple


class RoleNames(NamedTuple):
    """Regular expressions for the column names of one role."""

    primary: str
    fallback: str = ""
    """Ambiguous names, which apply only if no column has a primary name."""

    @property
    def combined(self) -> str:
        return f"{self.primary}|{self.fallback}"


type Vocabulary = Mapping[str, RoleNames]


@dataclass(frozen=True, kw_only=True, eq=False)
class Schema:
    """Everything that the shared stages of the pipeline need to know about a container."""

    name: str
    roles: tuple[str, ...]
    """The roles that the `columns` option accepts."""
    vocabulary: Vocabulary
    key_roles: tuple[str, ...]
    """The roles that distinguish a table of this schema from the other tables on a sheet."""
    has_matrix_layout: bool = False
    """Whether a table may be a matrix, with one key role on each axis."""
    has_year_columns: bool = False
    """Whether a table may have several measures for each product, with the years as columns."""
    is_stackable: bool = False
    """Whether several tables with one header are concatenated."""

    def select_vocabulary(self, *roles: str) -> Vocabulary:
        """Return the part of the vocabulary that covers `roles`."""
        return {role: names for role, names in self.vocabulary.items() if role in roles}


_PERIOD = (
    "(?:years?|yr|halfyear|half|semester|quarters?|qtr|months?|mth|yearmonth|period|date|dt|"
    "jahre?|halbjahr|quartal|monate?|periode|datum|tag)"
)
_ID = "(?:name|id|code|no|nr|number|nummer|key|bezeichnung)?"
CUMULATIVE = (
    "cumulative|cumulated|accumulated|cumul|cuml|cum|kumulierte?[rs]?|kumulative?|kumul|kum|todate|itd"
)
INCREMENTAL = "incremental|increments?|incr|inkrementelle?[rs]?|inkr|zuwachse?|noncumulative|dekumulierte?"
_AMOUNT = (
    f"(?:{CUMULATIVE}|{INCREMENTAL}|paid|payments?|incurred|incur|inc|reported|loss(?:es)?|claims?|"
    "amounts?|amt|values?|gross|net|total|case|zahlung(?:en|s)?|zahl(?=betrag)|(?:aus)?[bg]ezahlte?|"
    "schadens?|aufwand|betrag|werte?|brutto|netto|leistung(?:en)?|montants?|paiements?|reglements?|"
    "cumulee?s?|charges(?=cumul)|payes?|regles?)"
)
PAID = "(?<!un)paid|payment|paiement|reglement|zahlung|[bg]ezahlt"
PAYMENT_DATE = f"(?:payment|paid|pay|transaction|trans|txn|booking|posting|zahlungs?|zahl|buchungs){_PERIOD}"
PAYMENT_DATE += "|dateofpayment|datepaid|(?:date|annee)(?:de|du)?(?:paiement|reglement)"
_CALENDAR_YEAR = "(?:calendar|cal|kalender|beobachtungs|observation)?(?:year|yr|jahr)"
_OTHER_YEAR = (
    "(?:accident|treatment|policy|fiscal|financial|schaden|anfall|geschafts|behandlungs)(?:year|jahr)"
)
_YEAR = RoleNames(_CALENDAR_YEAR, f"{_OTHER_YEAR}|ay|cy|fy|gj|years|period|periode|date|datum|origin|annee|t")
_AGE = RoleNames(
    "(?:attained)?age(?:band|group|class|years)?|(?:lebens)?alter|alters(?:gruppe|klasse|band)", "ages|x"
)
_SEX = RoleNames("sexe?|gender|geschlecht")
_EXPOSURE = RoleNames(
    "exposures?|(?:numberof)?insureds?|lives|members|(?:person|member|life)years|(?:versicherten)?bestand|"
    "(?:anzahl)?versicherte[rn]?|versichertenjahre|jahreseinheiten|effectifs?|central(?:exposure)|"
    "(?:insured|numberof|noof|n)(?:persons|lives|members|insureds?)|versichertepersonen|"
    "(?:earned)?exposure(?:in)?(?:years)?",
    "persons|personen|population|policies|headcount|ext|weights?|anzahl|l",
)
_PER_CAPITA = (
    "(?:grund)?kopfschaden|(?:claims?|costs?)?per(?:capita|person|head|insured|member)(?:claims?|costs?)?|"
    "(?:average|avg|mean)(?:claims?|costs?)|schaden(?:pro|je)(?:kopf|person)"
)
DEATHS = "deaths?|todesfalle|sterbefalle|gestorbene|tote|deces"
_HEALTH = {
    "product": RoleNames(
        f"(?:product|produkt|produit|tariff?|plan){_ID}",
        f"(?:group|gruppe|segment|portfolio|scheme){_ID}",
    ),
    "year": _YEAR,
    "exposure": _EXPOSURE,
    "claim": RoleNames(f"claim|{_PER_CAPITA}", "g"),
    "claims": RoleNames(
        "(?:total|paid|incurred)?claims(?:total|amount|paid|cost)?|totalclaim|claim(?:amount|cost|total)|"
        "(?:total)?costs?|(?:gesamt)?schaden(?:summe|aufwand|betrag|zahlungen)?|leistung(?:en)?|"
        "(?:paid)?amount|paid|betrag|loss(?:es)?|kosten"
    ),
    "person": RoleNames(
        f"(?:person|member|policyholder|customer|kunden?){_ID}|"
        "(?:insured|versicherten|personen)(?:id|no|nr|nummer)",
        "id|pid|vpnr|policy(?:id|no|number)|versicherungs(?:nr|nummer)",
    ),
    "age": _AGE,
    "birth_year": RoleNames(
        "birth(?:year|date)|(?:year|date)ofbirth|yob|dob|born|geburts(?:jahr|datum)|jahrgang"
    ),
    "sex": _SEX,
    "entry_year": RoleNames(
        "entry(?:year|date)?|(?:year|date)ofentry|eintritts?(?:jahr|datum)?|versicherungsbeginn"
    ),
    "risk_loading": RoleNames("riskloadings?|risikozuschlage?"),
    "one_off": RoleNames("oneoffs?(?:effects?)?|einmaleffekte?"),
    "selection_loading": RoleNames("selectionloadings?|selektionszuschlage?"),
}

_EXPERIENCE_ROLES = ("product", "year", "exposure", "claim", "claims")
ADJUSTMENT_ROLES = ("risk_loading", "one_off", "selection_loading")

TRIANGLE = Schema(
    name="triangle",
    roles=("group", "segment", "origin", "development", "value", "incurred", "case", "premium"),
    vocabulary={
        "group": RoleNames(
            f"(?:group|grp|gr|company|entity|insurer|triangle|"
            f"gruppe|gesellschaft|unternehmen|versicherer|groupe|societe|compagnie){_ID}",
            f"(?:portfolio|scenario|product|produkt|tarif|naic|(?:reserving|reserve)?class){_ID}",
        ),
        "segment": RoleNames(
            f"(?:segment|lob|line|lineofbusiness|businessline|classofbusiness|sparte|branche){_ID}"
        ),
        "origin": RoleNames(
            "(?:origin|accident|acc|occurrence|underwriting|uw|policy|loss|incident|incurred|service|"
            f"anfall|ursprungs|zeichnungs|ereignis|schadens?|schadenanfall|unfall){_PERIOD}|"
            "origin|ay|aq|uwy|uy|yoa|dol|"
            "(?:date|year)of(?:loss|accident|origin|account|service)|sj|aj|zj|"
            "(?:(?:annee|exercice|date|trimestre|mois)(?:de?)?)?(?:survenance|souscription)|"
            "(?:annee|exercice)d?origine|date(?:du|de)sinistre",
            "year|jahr|yr|period|periode|quarter|quartal|month|monat|cohort|rowlabels|zeilenbeschriftungen",
        ),
        "development": RoleNames(
            f"(?:development|develop|devel|dev|entwicklungs?|abwicklungs?|abw)(?:lag|age)?{_PERIOD}?|"
            f"(?:lag|age|delay|maturity)(?:in)?{_PERIOD}?|dy|dq|ej|(?:bewertungs)?stichtag|"
            f"(?:valuation|evaluation|eval|val|asof|asat|calendar|cal|kalender|bilanz|geschafts){_PERIOD}|"
            f"valuation|evaluation|asof|asat|cy|{PAYMENT_DATE}|bewertungsdatum|"
            "(?:(?:annee|mois|trimestre)s?(?:de)?)?(?:developpement|deroulement)|"
            "(?:date|annee)d?(?:evaluation|inventaire|arrete)|(?:annee|exercice)(?:comptable|calendaire)",
            "months|monate|settlementdate",
        ),
        "value": RoleNames(
            f"(?!(?:total|case|net|gross|inc|claim|schaden)$){_AMOUNT}+",
            "(?:excess|claim)?counts?|anzahl|schadenanzahl|claim|schaden",
        ),
        "premium": RoleNames(
            "(?:earned|written|gross|net|direct|verdiente|gebuchte|brutto|netto)*"
            "(?:premiums?|prem|pramien?|beitrage?)(?:earned|written|gross|net|direct|dir)*"
            "(?:(?:asof|asat|at|per)?(?:[a-z]{3})?[0-9]{4,8})?|[0-9]{4}(?:earned|written)?premiums?|"
            "[gn][ew]p|ep|(?:primes?|cotisations?)(?:acquises?|emises?|brutes?|nettes?)*",
            "exposure",
        ),
    },
    key_roles=("origin", "development"),
    has_matrix_layout=True,
)
EXPERIENCE = Schema(
    name="experience",
    roles=_EXPERIENCE_ROLES,
    vocabulary={role: _HEALTH[role] for role in _EXPERIENCE_ROLES},
    key_roles=("year", "exposure"),
    has_year_columns=True,
    is_stackable=True,
)
RECORDS = Schema(
    name="records",
    roles=(*_EXPERIENCE_ROLES, "person", "age", "birth_year", "sex", "entry_year", *ADJUSTMENT_ROLES),
    vocabulary=_HEALTH,
    key_roles=("year", "exposure"),
    is_stackable=True,
)
HEALTH = replace(RECORDS, name="health", has_year_columns=True)
"""Records if the table has ages, and otherwise experience."""
PROFILE = Schema(
    name="profile",
    roles=("age", "sex", "profile"),
    vocabulary={
        "age": _AGE,
        "sex": _SEX,
        "profile": RoleNames(
            "(?:age|alters|kopfschaden)?profile?(?:value|wert)?", "value|wert|factor|faktor|kx?"
        ),
        "female": RoleNames("females?|wom[ae]n|f|w|weiblich|frau(?:en)?|femmes?|feminin"),
        "male": RoleNames("males?|m[ae]n|m|mannlich|mann(?:er)?|hommes?|masculin"),
    },
    key_roles=("age",),
)
AGE_PERIOD = Schema(
    name="age_period",
    roles=("age", "year", "value", "count", "exposure"),
    vocabulary={
        "age": _AGE,
        "year": _YEAR,
        "value": RoleNames(f"values?|werte?|claim|{_PER_CAPITA}", "rate|mx|claims|costs?|amount|schaden"),
        "count": RoleNames(
            f"counts?|events|claimcounts?|(?:numberof|noof|total)?(?:{DEATHS})(?:counts?)?", "dx|dxt"
        ),
        "exposure": _EXPOSURE,
    },
    key_roles=("age", "year"),
    has_matrix_layout=True,
)
INDEX = Schema(
    name="index",
    roles=("year", "index"),
    vocabulary={
        "year": _YEAR,
        "index": RoleNames(
            "(?:price|cost|claims?|wage|inflation|preis)?index(?:value|wert)?|cpi|vpi|hicp",
            "value|wert",
        ),
    },
    key_roles=("year", "index"),
)
EXCESS_STATISTICS = Schema(
    name="excess_statistics",
    roles=(
        "year",
        "volume",
        "excess_exposure",
        "frequency",
        "average_claim",
        "excess_count",
        "excess_amount",
    ),
    vocabulary={
        "year": RoleNames(
            f"{_CALENDAR_YEAR}|{_OTHER_YEAR}|origin|ay|statistikjahr", "period|periode|date|datum|j"
        ),
        "volume": RoleNames("volumen?"),
        "excess_exposure": RoleNames(
            "(?:excess|xs|exzess)(?:exposure|bestand)", "exposure|bestand|jahresrisiken"
        ),
        "frequency": RoleNames("(?:claims?|schaden)?(?:frequency|freq|frequenz|haufigkeit)"),
        "average_claim": RoleNames(
            "(?:average|avg|mean)(?:claim|cost)(?:size|amount)?|schadendurchschnitt|durchschnittsschaden",
            "severity",
        ),
        "excess_count": RoleNames(
            "(?:excess|xs)(?:claims?)?(?:counts?|number)|numberofexcessclaims|anzahl(?:exzess|gross)schaden|"
            "exzess(?:schaden)?anzahl",
            "count|anzahl|schadenanzahl",
        ),
        "excess_amount": RoleNames(
            "(?:excess|xs)(?:claims?)?(?:amount|loss(?:es)?|cost)|exzess(?:schaden)?(?:aufwand|betrag|summe)",
            "amount|betrag|aufwand|schadenaufwand",
        ),
    },
    key_roles=("year", "excess_count"),
)

_SCHEMAS = (TRIANGLE, EXPERIENCE, RECORDS, HEALTH, PROFILE, AGE_PERIOD, INDEX, EXCESS_STATISTICS)
SCHEMAS = {schema.name: schema for schema in _SCHEMAS}
