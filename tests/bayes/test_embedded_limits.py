import pytest

from claimcast.bayes.engines.embedded_limits import check_constructs
from claimcast.bayes.engines.program import Program, ProgramError, load_bundled_program
from claimcast.core.resources import get_bundled_directory

stanli = pytest.importorskip("stanli")

SEQUENCE = "vector[32] z = linspaced_vector(32, 1, 32);"
THRESHOLD = "real penalize(real x) { if (x > 1000) return -1; return 0; }"
ROW_SUM = "for (i in 1 : 2) for (k in 1 : c[i, 2]) target += t;"


def build_program(model, data="", functions=""):
    """Return a program of one parameter, t, with a block on each line."""
    blocks = {"functions": functions, "transformed data": data, "parameters": "real t;", "model": model}
    return Program("p.stan", {"p.stan": "\n".join(f"{name} {{ {body} }}" for name, body in blocks.items())})


def build_overwriting_loop(statement):
    body = "v[1] = z[n]; target += normal_lpdf(v | t, 1); v[2] = 2 * z[n];"
    model = f"vector[3] v = rep_vector(0, 3); for (n in 1 : 32) {{ {statement} {body} }}"
    return build_program(model, SEQUENCE, THRESHOLD)


def compute_gradient(program):
    """Return the gradient at t = 0.5 from a second evaluation, since one fault spares the first."""
    model = stanli.Model(stan_code=program.files[program.name])
    model.log_prob_grad([0.7])
    return model.log_prob_grad([0.5])[1][0]


@pytest.mark.parametrize(
    ("program", "gradient", "expected"),
    [
        (
            build_program(
                "target += f(t);",
                functions="real f(real x) { int i = 1; while (i < 9) { if (i == 4) return x * i; i += 1; } "
                "return -x; }",
            ),
            4,
            "line 1: `return` inside a loop",
        ),
        (
            build_program(ROW_SUM, "array[2, 2] int c; for (i in 1 : 2) c[i] = {i, 2 * i};"),
            6,
            "line 2: assignment to a row of the integer array c",
        ),
        *(
            (build_overwriting_loop(branch), 1472, "line 4: assignment to an element of v")
            for branch in (
                "if (t > 1000) target += -1;",
                "real u = 2 * t; target += u > 1000 ? -1 : 0;",
                "target += (t > 1000 && t < 2000);",
                "target += penalize(t);",
            )
        ),
        (
            build_program("for (n in 1 : 32) { real a = t * z[n]; target += a; target += a; }", SEQUENCE),
            1056,
            "line 4: `target \\+= a`",
        ),
        (
            build_program(
                "vector[4] x = [1, 2, 3, 4]' * t; if (t > 0) x[2 : 4] = x[1 : 3]; target += sum(x);"
            ),
            7,
            "line 4: assignment to a slice of x",
        ),
        (
            build_program("target += t * exp(c);", "real c = student_t_lccdf([0, 0]' | 3, 0, 1);"),
            0.25,
            "line 2: `student_t_lccdf`",
        ),
        (
            build_program("target += log(gp_exp_quad_cov({[0, 0]', [0, 1]'}, 1, {1.0, 2 * t})[1, 2]);"),
            2,
            "line 4: a Gaussian process covariance",
        ),
    ],
)
def test_miscompiled_construct_is_rejected(program, gradient, expected):
    assert compute_gradient(program) != pytest.approx(gradient), "stanli has been fixed: delete this rule"
    with pytest.raises(ProgramError, match=f"p.stan, {expected}"):
        check_constructs(program)


@pytest.mark.parametrize(
    ("program", "gradient"),
    [
        (build_overwriting_loop(""), 1472),
        (build_overwriting_loop("if (z[n] > 1000) target += -t;"), 1472),
        (build_overwriting_loop("target += n > 100 ? t : 0;"), 1472),
        (build_program(ROW_SUM, "array[2, 2] int c; for (i in 1 : 2) { c[i][1] = i; c[i, 2] = 2 * i; }"), 6),
        (
            build_program(
                "vector[32] v; for (n in 1 : 32) v[n] = t > 0 ? t * z[n] : 0; target += sum(v);", SEQUENCE
            ),
            528,
        ),
        (build_program('// return in a while loop\n if (t > 9) print("{ for ; //"); target += t;'), 1),
    ],
)
def test_similar_construct_is_accepted_and_correct(program, gradient):
    check_constructs(program)
    assert compute_gradient(program) == pytest.approx(gradient)


@pytest.mark.parametrize("name", sorted(path.stem for path in get_bundled_directory("stan").glob("*.stan")))
def test_bundled_program_is_accepted(name):
    check_constructs(load_bundled_program(name))
