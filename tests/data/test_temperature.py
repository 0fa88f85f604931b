import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close
from ueg_jax.cli.arguments import parse_temperatures

# At rs = 2, T_F is 0.460396 hartree, 12.5280 eV or 145,381 K; GDSMFB has f_xc = −0.22792 at θ = 1.


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "warm.csv").write_text(text, "utf-8")
        return ueg.read_data(tmp_path / "warm.csv", **options)

    return read


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("rs,theta,f_xc,error", "2,1,-0.228,0.001"),
        ("r_s,Θ,F_xc (Ry),error", "2,1,-0.456,0.002"),
        ("rs,T/T_F,fxc,fxc_err", "2,1,-0.228,0.001"),
        ("rs,T (K),f_xc/N [mHa],error", "2,145381,-228,1"),
        ("rs,T\uff08K\uff09,f_xc,error", "2,145381,-0.228,0.001"),
        ("rs,temperature in eV,f_xc,error", "2,12.528,-0.228,0.001"),
        ("rs,kT (Ha),theta,f_xc,df_xc", "2,0.460396,1,-0.228,0.001"),
    ],
)
def test_a_temperature_is_read_in_any_unit(read, header, row):
    data = read(f"{header}\n{row}\n")
    assert data.quantity[0] == "f_xc"
    close([data.theta[0], data.value[0], data.error[0]], [1, -0.228, 0.001], rtol=1e-5)


def test_a_total_energy_loses_that_of_the_ideal_gas(read):
    data = read("rs,theta,e_total\n1,1,2.6052155\n")  # Brown's row
    assert data.quantity[0] == "u_xc"
    close(data.value, -0.5194730, atol=2e-7)


def test_an_error_column_belongs_to_the_value_that_it_names(read):
    text = "rs,theta,u_xc,u_xc_error,v,v_error\n2,1,-0.28,0.01,-0.276,0.001\n"
    with pytest.raises(ValueError, match="both 'u_xc' and 'v' give the value"):
        read(text)
    data = read(text, columns={"interaction": "v", "ignore": ["u_xc", "u_xc_error"]})
    assert (data.value[0], data.error[0]) == (-0.276, 0.001)


def test_t_and_v_beside_a_cold_energy_are_no_temperature(read):
    with pytest.warns(UserWarning, match="is not used"):
        data = read("rs,zeta,e_c,T,V\n2,0,-0.0448,0.3,-0.298\n")
    assert data.quantity[0] == "e_c" and not data.theta.any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rs,T,f_xc\n2,1,-0.228\n", "line 1: 'T' has no unit"),
        ("rs,T (C),f_xc\n2,1,-0.228\n", "unknown unit of temperature 'C'"),
        ("rs,theta,f_xc\n2,1,-0.228\n2,-1,-0.228\n", "line 3: theta is -1"),
        ("rs,theta,e_c\n2,1,-0.04\n", "e_c is known at zero temperature only"),
        ("rs,theta,T (K),f_xc\n2,1,1000,-0.228\n", "line 2: the temperature gives θ = 0.006878"),
    ],
)
def test_an_unclear_temperature_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_doubts_about_warm_rows_are_said(read):
    with pytest.warns(UserWarning, match="far from GDSMFB's"):
        read("rs,theta,f_xc\n2,1,-0.456\n")
    with pytest.warns(UserWarning, match="T_F of the unpolarized gas"):
        read("rs,zeta,theta,f_xc\n10,1,2,-0.0569\n")


def test_a_cold_set_keeps_its_digest_and_a_warm_one_counts_its_temperatures():
    warm = ueg.qmc("groth_2017")
    assert len(warm) == 32 and set(warm.theta) == {1, 2, 4, 8} and len(ueg.qmc("brown_2013")) == 112
    assert warm.digest() != warm.replace(theta=2 * warm.theta).digest()
    assert np.all((warm + ueg.qmc()).theta[32:] == 0)


@pytest.mark.parametrize(
    ("unit", "electron_volts"),
    [
        ("meV", 1e-3),
        ("keV", 1e3),
        ("KeV", 1e3),
        ("MeV", 1e6),
        ("MK", 86.17333),
        ("mK", 8.617333e-8),
        ("MRy", 13.60569e6),
    ],
)
def test_the_prefix_of_a_temperature_is_read_as_written(read, unit, electron_volts):
    close(parse_temperatures([f"1{unit}"]), [electron_volts / 27.211386], rtol=1e-6)
    for title in (f"T ({unit})", f"T_{unit}"):
        close(read(f"rs,{title},f_xc (Ha)\n2,{12.528 / electron_volts},-0.228\n").theta, [1], rtol=1e-5)


def test_a_prefix_in_capitals_is_ambiguous():
    with pytest.raises(ValueError, match="milli or mega"):
        parse_temperatures(["1MEV"])
