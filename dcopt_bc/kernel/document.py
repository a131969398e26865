"""An argument as a JSON document, and back. docs/certificates.md describes the format."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from flint import fmpz

from dcopt_bc.kernel.argument import (
    Argument,
    Case,
    Claim,
    Comparison,
    Identity,
    LieOrder,
    Proof,
    Rejected,
    Rule,
    Squares,
    Term,
    VectorComparison,
)
from dcopt_bc.kernel.automaton import Atom, Automaton, Polynomial
from dcopt_bc.kernel.elementary.abstraction import Abstracted
from dcopt_bc.kernel.elementary.document import abstraction_entry, read_abstraction
from dcopt_bc.kernel.envelope import envelope, opened, require_keys, whole_number
from dcopt_bc.kernel.errors import LimitError, ProblemError, listed, table
from dcopt_bc.kernel.limits import LARGEST_BASIS
from dcopt_bc.kernel.questions.control import closed_loop
from dcopt_bc.kernel.questions.document import claim_entry, read_claim, read_controller
from dcopt_bc.kernel.reading.reader import state_parser
from dcopt_bc.kernel.sweeps.document import read_sweep, sweep_entry
from dcopt_bc.kernel.texts import polynomial_text

FORMAT, VERSION = "dcopt-certificate", 4
# The exact test of a matrix costs about its order^4 times the length of its entries.
_MOST_MATRIX_WORK = 1e11


def to_document(argument: Argument) -> dict[str, Any]:
    """The document for an argument."""
    given, laws = argument.automaton, argument.controller
    problem = automaton = closed_loop(given, laws) if laws else given
    if argument.abstraction is not None:
        with suppress(Rejected):
            automaton = Abstracted(problem, argument.abstraction).automaton()

    def text(polynomial: Polynomial) -> str:
        return polynomial_text(polynomial, automaton.names)

    def atom_entry(mode: int, claim: Claim) -> dict[str, Any]:
        entry = {
            "mode": mode,
            "polynomial": text(claim.atom.polynomial),
            "relation": claim.atom.relation,
        }
        if isinstance(claim.rule, Comparison):
            entry["cofactor"] = text(claim.rule.cofactor)
        elif isinstance(claim.rule, VectorComparison):
            entry["companions"] = list(map(text, claim.rule.companions))
            entry["rows"] = [
                [{"weight": text(term.weight), "members": list(term.members)} for term in row]
                for row in claim.rule.rows
            ]
        else:
            entry["order"] = claim.rule.order
            if claim.rule.closure is not None:
                entry["closure"] = list(map(text, claim.rule.closure))
        return entry | {"fence": list(map(text, claim.fence))}

    def proof_entry(proof: Proof) -> Any:
        if proof is None:
            return "z3"
        return {
            "weight": str(proof.weight),
            "strict": list(proof.strict),
            "squares": [
                {
                    "atoms": list(squares.atoms),
                    "basis": list(map(text, squares.basis)),
                    "gram": [list(map(str, row)) for row in squares.gram],
                }
                for squares in proof.squares
            ],
            "multipliers": [{"atom": i, "polynomial": text(p)} for i, p in proof.multipliers],
        }

    cases = [
        {
            "starts": [list(start) for start in case.starts],
            "invariants": [
                [atom_entry(*item) for item in each.items()] for each in case.invariants
            ],
            "proofs": {name: proof_entry(proof) for name, proof in case.proofs.items()},
        }
        for case in argument.cases
    ]
    # The least version that can hold the argument is the one that most checkers read.
    rules = (c.rule for case in argument.cases for each in case.invariants for c in each.values())
    version = 2 if any(isinstance(rule, VectorComparison) for rule in rules) else 1
    parts: dict[str, Any] = {"cases": cases}
    if argument.sweep is not None:
        parts = {"sweep": sweep_entry(problem, argument.sweep)}
    elif argument.abstraction is not None:
        parts = {"abstraction": abstraction_entry(problem, argument.abstraction), **parts}
    if argument.sides:
        parts["sides"] = {name: proof_entry(proof) for name, proof in argument.sides.items()}
    if argument.claim is not None:
        parts = {given.asks: claim_entry(given, argument.claim), "proofs": parts.get("sides", {})}
    elif laws:
        texts = (polynomial_text(law, given.names) for law in laws)
        parts = {
            "controller": dict(zip((given.names[k] for k in given.inputs), texts, strict=True)),
            **parts,
        }
    if given.is_discrete or given.asks != "prove":
        version = 4
    elif not given.is_plain or parts.keys() != {"cases"}:
        version = 3
    return envelope(FORMAT, version, given) | parts


def from_document(document: Any) -> Argument:
    """The argument in a document. Only its form is checked here."""
    problem = opened(document, FORMAT, VERSION)
    if problem.asks in ("bound", "region"):
        require_keys(document, [problem.asks, "proofs"])
        proofs = _CaseReader(problem).proofs(document["proofs"])
        return Argument(problem, sides=proofs, claim=read_claim(problem, document[problem.asks]))
    first, *others = (
        ("sweep", "sides") if "sweep" in document else ("cases", "abstraction", "sides")
    )
    require_keys(document, [first, *["controller"] * bool(problem.inputs)], others)
    if not problem.inputs:
        return _of_safety(problem, document)
    laws = read_controller(problem, document["controller"])
    if not all(map(problem.is_about_state, laws)):
        raise ProblemError("`controller` may have state variables only")
    return replace(
        _of_safety(closed_loop(problem, laws), document), automaton=problem, controller=laws
    )


def _of_safety(problem: Automaton, document: Any) -> Argument:
    automaton = problem
    proofs = _CaseReader(Automaton(problem.variables, ())).proofs(document.get("sides", {}))
    if "sweep" in document:
        return Argument(problem, sweep=read_sweep(problem, document["sweep"]), sides=proofs)
    abstraction, entries = None, listed(document["cases"], "`cases`")
    if "abstraction" in document:
        abstraction = read_abstraction(problem, document["abstraction"])
        try:
            automaton = Abstracted(problem, abstraction).automaton()
        except Rejected:
            # The cases speak of a problem that does not exist. The check will say why.
            entries = []
    return Argument(
        problem, tuple(map(_CaseReader(automaton).case, entries)), abstraction, sides=proofs
    )


class _CaseReader:
    def __init__(self, automaton: Automaton) -> None:
        self.automaton, self._parser = automaton, state_parser(automaton)

    def case(self, entry: Any) -> Case:
        table(entry, "a case", ("starts", "invariants", "proofs"), ())
        pairs = [self._indices(start, "starts") for start in listed(entry["starts"], "`starts`")]
        if any(len(pair) != 2 for pair in pairs):
            raise ProblemError("each of `starts` must be [mode, cell]")
        invariants = []
        for claims in listed(entry["invariants"], "`invariants`", 10_000):
            invariants.append(dict(map(self._claim, listed(claims, "an invariant"))))
            if len(invariants[-1]) != len(claims):
                raise ProblemError("an invariant has two claims for one mode")
        starts = tuple((pair[0], pair[1]) for pair in pairs)
        return Case(starts, tuple(invariants), self.proofs(entry["proofs"]))

    def proofs(self, entry: Any) -> dict[str, Proof]:
        return {name: self._proof(proof, name) for name, proof in table(entry, "`proofs`").items()}

    def _claim(self, entry: Any) -> tuple[int, Claim]:
        required, optional = ["order"], ["closure"]
        if "cofactor" in table(entry, "a claim"):
            required, optional = ["cofactor"], []
        elif "rows" in entry:
            required, optional = ["companions", "rows"], []
        table(entry, "a claim", ("mode", "polynomial", "relation", *required), ["fence", *optional])
        mode, relation = self._index(entry["mode"], "mode"), entry["relation"]
        if mode >= len(self.automaton.modes) or relation not in (">=", ">", "=="):
            raise ProblemError(
                "a claim needs a `mode` of the problem, and a `relation` of >=, > or =="
            )
        atom = Atom(self._parser.polynomial(entry["polynomial"], "polynomial"), relation)
        fence = self._polynomials(entry.get("fence", []), "fence", 10_000)
        return mode, Claim(atom, self._rule(entry), fence)

    def _rule(self, entry: Any) -> Rule:
        if "cofactor" in entry:
            return Comparison(self._parser.polynomial(entry["cofactor"], "cofactor"))
        if "rows" in entry:
            rows = (listed(row, "a row") for row in listed(entry["rows"], "`rows`", 10_001))
            companions = self._polynomials(entry["companions"], "companions", 10_000)
            return VectorComparison(companions, tuple(tuple(map(self._term, row)) for row in rows))
        closure = self._polynomials(entry["closure"], "closure") if "closure" in entry else None
        return LieOrder(self._index(entry["order"], "order"), closure)

    def _term(self, entry: Any) -> Term:
        table(entry, "a term", ("weight", "members"), ())
        weight = self._parser.polynomial(entry["weight"], "weight")
        return Term(weight, self._indices(entry["members"], "members"))

    def _proof(self, entry: Any, name: str) -> Proof:
        if entry == "z3":
            return None
        table(
            entry, f"the proof of `{name:.80}`", ("weight", "strict", "squares", "multipliers"), ()
        )
        multipliers = []
        for term in listed(entry["multipliers"], "`multipliers`"):
            table(term, "a multiplier", ("atom", "polynomial"), ())
            polynomial = self._parser.polynomial(term["polynomial"], "multipliers")
            multipliers.append((self._index(term["atom"], "atom"), polynomial))
        return Identity(
            self._parser.number(entry["weight"], "weight"),
            self._indices(entry["strict"], "strict"),
            tuple(map(self._squares, listed(entry["squares"], "`squares`"))),
            tuple(multipliers),
        )

    def _squares(self, entry: Any) -> Squares:
        table(entry, "a sum of squares", ("atoms", "basis", "gram"), ())
        basis = self._polynomials(entry["basis"], "basis")
        gram = tuple(
            tuple(
                self._parser.number(value, "gram") for value in listed(row, "`gram`", LARGEST_BASIS)
            )
            for row in listed(entry["gram"], "`gram`", LARGEST_BASIS)
        )
        denominators = {value.q for row in gram for value in row}
        longest = max((value.height_bits() for row in gram for value in row), default=0)
        common = fmpz(1)
        for denominator in denominators:
            common = denominator.lcm(common)
            if (
                len(gram) ** 4 * (longest + common.bit_length()) > _MOST_MATRIX_WORK
                or common.bit_length() > 1e6
            ):
                raise LimitError("a Gram matrix has too many digits for its order")
        return Squares(self._indices(entry["atoms"], "atoms"), basis, gram)

    def _polynomials(
        self, value: Any, key: str, most: int = LARGEST_BASIS
    ) -> tuple[Polynomial, ...]:
        return tuple(self._parser.polynomial(item, key) for item in listed(value, f"`{key}`", most))

    def _indices(self, value: Any, key: str) -> tuple[int, ...]:
        return tuple(self._index(item, key) for item in listed(value, f"`{key}`", 100))

    def _index(self, value: Any, key: str) -> int:
        return whole_number(self._parser, value, key)
