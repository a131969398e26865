"""How time and memory grow with the states of a chain of masses."""

import argparse

import measuring

import dcopt_bc


def chain(
    masses: int, damping: str = "1", coupling: str = "1/4", unsafe_mass: int = 1
) -> dcopt_bc.System:
    flow = {}
    for i in range(1, masses + 1):
        left, right = (f"p{j}" if 1 <= j <= masses else "0" for j in (i - 1, i + 1))
        flow[f"p{i}"] = f"q{i}"
        flow[f"q{i}"] = f"-p{i} - {damping}*q{i} - q{i}^3 + {coupling}*({left} - 2*p{i} + {right})"
    return dcopt_bc.System(
        flow,
        initial=" + ".join(f"{name}^2" for name in flow) + " <= 1",
        unsafe=f"p{unsafe_mass} >= 2",
        domain=[f"-3 <= {name} <= 3" for name in flow],
    )


def measure(states: int, *shape: object) -> tuple[str, float, float, float]:
    # The first proof loads the solvers.
    dcopt_bc.prove("arch3")
    loaded = measuring.peak_megabytes()
    result = dcopt_bc.prove(chain(states // 2, *shape), time_limit=300)
    return (
        result.verdict,
        result.seconds,
        measuring.peak_megabytes(),
        measuring.peak_megabytes() - loaded,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("states", type=int, nargs="*", default=[10, 20, 50, 100])
    sizes, rows = parser.parse_args().states, []
    for size in sizes:
        rows.append(measuring.in_fresh_process(measure, size))
        print(
            "{:4} states: {}, {:.2f} s, peak {:.0f} MB, {:.0f} MB above the imports".format(
                size, *rows[-1]
            ),
            flush=True,
        )
    print(
        f"{sizes[-1] / sizes[0]:.0f} times the states take {rows[-1][1] / rows[0][1]:.1f} times "
        f"the time, and {rows[-1][2] / rows[0][2]:.1f} times the peak memory"
    )
    print("other damping, coupling and unsafe mass:")
    for shape in (("0.5", "0.4", 13), ("2", "0.1", 25), ("0.1", "1", 7)):
        verdict, seconds, peak, _ = measuring.in_fresh_process(measure, 50, *shape)
        print(f"50 states, with {shape}: {verdict}, {seconds:.2f} s, {peak:.0f} MB")
