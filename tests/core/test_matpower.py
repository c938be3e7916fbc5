"""MATPOWER cases with code in them: read if it cannot change the grid, and refused otherwise."""

import numpy as np
import pytest
from scipy.io import savemat

import lqrnet
from lqrnet.envs.scenarios.grid import reduced_susceptance
from lqrnet.files.matpower import read_case

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CASE = """function mpc = two
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
 1 3 0 0 0 0 1 1 0 345 1 1.1 0.9;
 2 2 0 0 0 0 1 1 0 345 1 1.1 0.9;
];
mpc.gen = [
 1 0 0 300 -300 1 100 1 250 10;
 2 0 0 300 -300 1 100 1 250 10;
];
mpc.branch = [
 1 2 0 0.25 0 250 250 250 0 0 1 -360 360;
];
"""
COUPLING = [[4, -4], [-4, 4]]
NAMES = "[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, ...\n PD, QD, GS, BS] = idx_bus;\n"


def saved(folder, text):
    (folder / "two.m").write_text(text)
    return folder / "two.m"


@pytest.mark.parametrize(
    "text",
    [
        CASE + "mpc.bus(:, [3 4]) = mpc.bus(:, [3 4]) / 1e3;\nclear Vbase Sbase",
        CASE + NAMES + "pf = 0.85;\nmpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) * sin(acos(pf));",
        CASE + "define_constants\nif fixed\n k = find(mpc.gen(:, 2) == 0);\n"
        " mpc.gen(k, PMIN) = mpc.gen(k, PG);\nend",
        CASE + "for k = 1:2, mpc.branch(k, 6:8) = 0; end\nmpc.gen(:, 9:end) = [];\nend",
        CASE + "mpc.bus_name = {\n'50% [a';\n'O''Hare; mpc.gen = 1'};\ndisp('mpc.bus = 1')",
        CASE + "mpc.reserves.gen = [1 1];\nmpc.gencost(:, 4) = mpc.gencost(:, 4)';",
        CASE + "%{\n%{\n%}\nmpc.gen(2, 8) = 0;\n%}\nreturn\nmpc.gen(2, 8) = 0;",
        CASE + "function mpc = other(mpc)\nmpc.gen(2, 8) = 0;",
        CASE.replace("345", "135/sqrt(3)").replace("300 -300", "mpc.baseMVA * 3 -(1 + 2)"),
        CASE.replace(" 0 0.25 0 ", ", 1 - 1, 0.25, ... r, x]\n 0,"),
        CASE.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch]"),
        CASE.replace("mpc.gen", "gen") + "mpc.gen = gen;",
        CASE.replace("mpc", "s").split("\n", 1)[1],
    ],
)
def test_code_that_spares_the_used_columns_is_passed_over(text, tmp_path):
    np.testing.assert_allclose(reduced_susceptance(read_case(saved(tmp_path, text))), COUPLING)


@pytest.mark.parametrize(
    "code",
    [
        "mpc.gen(mpc.gen(:,1) >= 2, 8) = 0;",
        "mpc.branch = [mpc.branch; 1 2 0 0.1 0 250 250 250 0 0 1 -360 360];",
        "mpc.branch = [1 2 0 0.1 0 250 250 250 0 0 1 -360 360];",
        "mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);",
        "mpc.branch(:, 3:5) = 1;",
        "mpc.branch(:, 3) = [];",
        "mpc.branch(:, 3 + 1) = 1;",
        "mpc.branch(:, end - 2) = 0;",
        "mpc.branch(4) = 1;",
        "mpc.branch(:, 4) *= 2;",
        "mpc.branch(1, 4)++;",
        "mpc.gen(2, :) = [];",
        "PG = 8; mpc.gen(2, PG) = 0;",
        "[GEN_BUS, a, b, c, d, e, f, PG] = idx_gen; mpc.gen(2, PG) = 0;",
        "c = 2; for k = 1:2, mpc.gen(2, c) = 0; c = 8; end",
        "for PG = 2:8, mpc.gen(2, PG) = 0; end",
        "x = y'; mpc.gen(2, 8) = 0; z = y';",
        "disp('100%'); mpc.gen(2, 8) = 0;",
        "if off mpc.gen(2, 8) = 0; end",
        "if on, return, else mpc.gen(2, 8) = 0; end",
        "mpc = ext2int(mpc);",
        "[mpc, ok] = change(mpc);",
        "mpc.('gen')(2, 8) = 0;",
        "mpc(1).gen(2, 8) = 0;",
        "x = evalc('mpc.gen(2, 8) = 0');",
        "load outages",
        "clear k mpc",
        "apply_outages;",
    ],
)
def test_code_that_may_change_the_grid_is_refused(code, tmp_path):
    with pytest.raises(ValueError, match="two.m, line 15: code changes"):
        lqrnet.power_grid(saved(tmp_path, CASE + code))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.25", "1/4", "line 13: bad row of branch: cell 4 is '1/4'"),
        ("2 0 0.25", "2 r_and_x 0.25", "line 13: bad row of branch: cell 3"),
        ("2 0 0.25", "2 0:1 0.25", "line 13: bad row of branch: cell 3"),
        ("360;\n]", "360;\n] / 2", "no table 'mpc.branch"),
        ("360;\n]", "360;\n", "line 12: a bracket is never closed"),
        ("mpc.branch", "if meshed\nmpc.branch", "line 13: code changes branch"),
    ],
)
def test_tables_that_need_code_are_refused(old, new, message, tmp_path):
    with pytest.raises(ValueError, match=f"two.m.*{message}"):
        lqrnet.power_grid(saved(tmp_path, CASE.replace(old, new)))


def test_a_mangled_case_is_read_or_refused_with_its_name(tmp_path):
    rng, refusals = np.random.default_rng(0), []
    for _ in range(600):
        text = list(CASE + NAMES + "if a, mpc.bus(:, [PD 4]) = mpc.bus(:, 3:4)' / 2; end")
        for place in rng.integers(len(text), size=2):
            text[place] = rng.choice(["", "...", *"\n;,[]()'\"%=:. x"])
        try:
            assert set(read_case(saved(tmp_path, "".join(text)))) == {"bus", "gen", "branch"}
        except ValueError as error:
            refusals.append(str(error))
    assert len(refusals) > 100
    assert all("line " in message or "no table" in message for message in refusals)


def test_a_negative_coupling_gets_a_warning_unless_it_is_outweighed(tmp_path):
    with pytest.warns(UserWarning, match="buses 1 and 2 have a negative coupling"):
        lqrnet.power_grid(saved(tmp_path, CASE.replace("0.25", "-0.25")))
    capacitor = CASE.replace("360;", "360;\n1 2 0 -1 0 0 0 0 0 0 1 0 0;")
    assert lqrnet.power_grid(saved(tmp_path, capacitor)).network.n_agents == 2


def test_more_lines_and_machine_data_are_named(tmp_path):
    path = saved(tmp_path, CASE + "mpc.dcline = [1 2 1 10];")
    with pytest.warns(UserWarning, match="does not use mpc.dcline"):
        tables = read_case(path)
    savemat(tmp_path / "two.mat", {"mpc": tables | {"H": [5, 3], "dcline": np.zeros((0, 17))}})
    with pytest.warns(UserWarning, match="does not use mpc.H, which"):
        lqrnet.power_grid(tmp_path / "two.mat")


def test_other_branches_are_named_but_their_names_are_not(tmp_path):
    more = "mpc.ne_branch = [1 2 0 0.1];\nmpc.branch_name = {'a'};\nmpc.dcline = [];"
    with pytest.warns(UserWarning, match="does not use mpc.ne_branch, which"):
        read_case(saved(tmp_path, CASE + more))


def test_a_case_in_a_mat_file_is_a_scenario(tmp_path):
    path = saved(tmp_path, CASE)
    tables = {name: np.array(table) for name, table in read_case(path).items()}
    savemat(tmp_path / "two.mat", {"mpc": tables | {"order": {"ext": tables}, "version": "2"}})
    env = lqrnet.make_lqr_network(tmp_path / "two.mat")
    assert env.network.fingerprint == lqrnet.power_grid(path).network.fingerprint
    with pytest.raises(ValueError, match="MATPOWER case: read it with power_grid"):
        lqrnet.load_network(tmp_path / "two.mat")
    savemat(tmp_path / "two.mat", {"before": tables, "after": tables})
    with pytest.raises(ValueError, match="one case .* there are 2"):
        lqrnet.power_grid(tmp_path / "two.mat")
