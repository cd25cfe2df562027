import pytest

from memkern.data.units import display_unit, frequency_text, inverse_unit, time_text
from memkern.io.preparations import state_in_file_name, state_name
from memkern.io.vocabulary import read_name

SPELLINGS = {
    ("value", "<X>"): "X|x|sx|Sx|<X>|⟨X⟩|<σx>|sigma_x|$\\sigma_x$|X_mean|mean_X|exp_x|<X>(t)|r_x"
    "|X (a.u.)|Bloch X|E[X]|X_corrected|x_data|tomo_x",
    ("value", "P(X = +1)"): "P_X|px|P(X)|prob_x|P_X_mean|P-X|P_plus|P(X=+1)|P_x0|P_X (%)",
    ("value", "P(Y = −1)"): "P_y-|P_minus_i|P(Y=-1)|py1|Y_p1",
    ("value", "ρ11"): "P1|p_1|rho11|ρ_11|rho[1,1]|P_e|population_1|Re rho11|excited_population"
    "|Excited state population|P_state_1|p1_corrected",
    ("value", "Re ρ01"): "re_rho01|Re(rho_01)|rho01_re|rho01.real|Re ρ01|rho_real_01",
    ("value", "Im ρ12"): "im_rho12|rho12_imag|Im[rho_12]",
    ("value", "<XZ>"): "XZ|<XZ>|X⊗Z|σxσz",
    (
        "error",
        "<Y>",
    ): "Y_err|err_Y|yerr|Y error|sy_sem|Y-err|<Y>_err|sigma_y_err|Y_stderr|Y std err",
    ("error", "P(Z = +1)"): "P_Z_err|err(P_Z)|pz_se",
    ("std", "<Z>"): "Z_std|std_z|sz_std|dZ|ΔZ|Z_sigma|Z (SD)",
    ("variance", "<X>"): "X_var|var(X)",
    ("shots", "None"): "shots|Shots|n_shots|num_shots",
    ("state", "None"): "state|Initial State|init|prep|label|initial_state",
}


@pytest.mark.parametrize(
    ("name", "expected"),
    [(name, key) for key, names in SPELLINGS.items() for name in names.split("|")],
)
def test_usual_spellings(name, expected):
    meaning = read_name(name)
    assert (meaning.role, str(meaning.quantity)) == expected


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        *[(name, None) for name in ("t", "T", "Time", "times", "tau", "delay")],
        *[(name, "s") for name in ("t_s", "time (s)", "Time_sec", "t/s", "time in seconds")],
        *[(name, "us") for name in ("t_us", "t (µs)", "Delay [μs]", "tus", "t ($\\mu$s)")],
        ("time (ns)", "ns"),
        ("Time Delay (us)", "us"),
        ("wait_time_ms", "ms"),
        ("t (1/J)", "1/J"),
    ],
)
def test_times_and_their_units(name, unit):
    meaning = read_name(name)
    assert (meaning.role, meaning.unit) == ("time", unit)


@pytest.mark.parametrize(
    "name",
    [
        "timestamp",
        "T1",
        "T2",
        "temperature",
        "X_fit",
        "|rho01|",
        "abs_rho01",
        "-X",
        "X^2",
        "n",
        "index",
        "qubit",
        "phase",
        "purity",
    ],
)
def test_other_names_mean_nothing(name):
    assert read_name(name).role == ""


@pytest.mark.parametrize(
    ("stem", "state"),
    [
        ("plus", "+"),
        ("+i", "+i"),
        ("ramsey_plus_i", "+i"),
        ("q3-minus", "-"),
        ("state_0", "0"),
        ("T1_excited", "1"),
        ("plus3_Qubit_22", None),
        ("run_1", None),
        ("surplus", None),
        ("plus_and_minus", None),
    ],
)
def test_states_in_file_names(stem, state):
    found = state_in_file_name(stem)
    assert (found and state_name(found)) == state


def test_units_are_shown_at_a_readable_size():
    assert time_text(1.8e-4, "s") == "180 µs"
    assert time_text(25000, "ns") == "25 µs"
    assert time_text(3, None) == "3"
    assert frequency_text(6.283185307e4, "s") == "10 kHz"
    assert display_unit(5, "1/J") == (1, "1/J")
    assert inverse_unit("us", 2) == "1/µs²"
