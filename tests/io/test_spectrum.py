import numpy as np
import pytest

import jaxrom

GEVS = [(20, 0.026), (50, 0.16), (800, 0.16), (2000, 0.026)]
# A slope of 3 dB an octave multiplies the density by 10^0.3 for each doubling.
NAVMAT = [(20, 0.04 / 10**0.6), (80, 0.04), (350, 0.04), (2000, 0.04 / 10 ** (0.3 * 2.514573))]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "a.csv").write_text(text, encoding=encoding)
        return jaxrom.read_spectrum(tmp_path / "a.csv", **options)

    return read


@pytest.mark.parametrize(
    ("text", "rms"),
    [
        ("GEVS\nHz,g²/Hz\n20,0.026\n50,0.16\n800,0.16\n2000,0.026\n", 14.14),
        ("NAVMAT P-9492\n20-80,+3 dB/oct\n80-350,0.04\n350-2000,-3 dB/oct\n", 6.06),
        ("MIL-STD-810\n20,0.04\n1000,0.04\n2000,-6 dB/oct\n", 7.7),
    ],
)
def test_the_standards_have_their_published_rms(text, rms, read):
    noise = jaxrom.Wiener.from_spectrum(0, read(text), 2e-5, 10)
    assert noise.rms == pytest.approx(rms, rel=1e-3)
    shown = repr(noise).split("rms=")[1].rstrip(")")
    assert float(shown) == pytest.approx(rms, rel=1e-3)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "20 0.026\n50 0.16\n800 0.16\n2000 0.026",
        "Random vibration, 20-2000 Hz\n20,0.026\n50,0.16\n800,0.16\n2000,0.026",
        "GEVS, 14.1 Grms\n20,0.026\n50,0.16\n800,0.16\n2000,0.026",
        "20 0,026\n50 0,16\n800 0,16\n2000 0,026",
        "Test 3, 2024;;\n\nFrequenz;PSD\nHz;g²/Hz\n20;0,026\n50;0,16\n800;0,16\n2.000;0,026\n;;",
        'f,S,note\n20,0.026,start\n50,0.16,\n800,0.16,\n"2,000",2.6E-02,"the end, at last"',
        "No.\tFreq (kHz)\tASD\n1\t0.02\t.026\n2\t0.05\t.16\n3\t0.8\t.16\n4\t2\t.026",
        ",f,psd\n0,20,0.026\n1,50,0.16\n2,800,0.16\n3,2000,0.026",
        "g^2/Hz,Hz\n0.026,20\n0.16,50\n0.16,800\n0.026,2000",
        "Hz,20,50,800,2000\ng²/Hz,0.026,0.16,0.16,0.026",
        "20 Hz: 0.026 g²/Hz\n50 Hz: 0.16 g²/Hz\n800 Hz: 0.16 g²/Hz\n2 kHz: 0.026 g²/Hz",
        "Frequency (Hz)  ASD Level (g2/Hz)\n20  0.026\n20–50  +6 dB/oct\n50 - 800  0.16\n"
        "800 to 2000  -6 dB per octave\n2000  0.026\nOverall  14.1 Grms",
        "| Hz | g²/Hz | dB/oct |\n|--|--|--|\n| 20 | 0.026 | - |\n| 50 | 0.16 | 5.97 |\n"
        "| 800 | 0.16 | 0 |\n| 2 000 | 0.026 | -5.97 |",
        'Hz,PSD,Note\n20,0.026,"72 °C, 8 µm"\n50,0.16,5\n800,0.16,20 Hz off\n2000,0.026,2 h',
        "Hz,PSD,Note\n20,0.026,72 °C, 8 µm\n50,0.16,72 °C, 8\n800,0.16,1 h\n2000,0.026,2 h",
        "Hz, PSD, Note\n20, 0.026, start\n50, 0.16, 72 °C\n800, 0.16, knee\n2000, 0.026, end",
        "20;0,026;72 °C, 8 µm\n50;0,16;3 dB\n800;0,16;1 h\n2000;0,026;2 h",
        "20,0.026,14.1 grms in all\n50,0.16,\n800,0.16,\n2000,0.026,to the end",
        "Method 514.8, Category 24\n20,0.026\n50,0.16\n800,0.16\n2000,0.026\nDuration,60 s",
        "20-2000 Hz, 14.1 Grms\n20,0.026\n50,0.16\n800,0.16\n2000,0.026\nAxes 3, 2 min each",
        "20,0.026\n,+6 dB/oct\n50,0.16  # the plateau\n800,0.16\n,-6 dB/oct\n2000,0.026",
    ],
)
def test_levels_as_people_type_them(text, encoding, read):
    np.testing.assert_allclose(read(text, encoding), GEVS, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "20, +3 dB/oct\n80, 0.04\n350, 0.04\n2000, -3 dB/oct",
        "20 +3 dB/octave\n80 0.04\n350 0.04\n2000 −3 dB/octave",
        "Hz,g²/Hz,dB/oct\n20,,3\n80,0.04,\n350,0.04,\n2000,,-3",
        "Hz,g²/Hz,Slope (dB/oct)\n20,,3\n80,0.04,0\n350,,-3\n2000,,",
        "Hz,g²/Hz,Slope (dB/oct)\n20,,\n80,0.04,3\n350,0.04,\n2000,,-3",
        "From (Hz),To (Hz),Level\n20,80,+3 dB/oct\n80,350,0.04 g²/Hz\n350,2000,-3 dB/oct",
        "Hz,g²/Hz or dB/oct\n20-80,+3\n80-350,0.04\n350-2000,-3",
        "Frequency,Level,Unit\n20,3,dB/oct\n80,0.04,g²/Hz\n350,0.04,g²/Hz\n2000,-3,dB/oct",
        "20\n80 0.04 +3 dB/oct\n350 0.04 -3 dB/oct\n2000",
        "Hz;g/√Hz\n20-80;9,965784 dB/decade\n80-350;0,2\n350-2000;-3 dB/Okt",
    ],
)
def test_slopes_as_people_type_them(text, read):
    np.testing.assert_allclose(read(text), NAVMAT, rtol=1e-6)


def test_steps_axes_and_two_breakpoints(read):
    steps = [(20, 0.01), (100, 0.01), (100, 0.04), (500, 0.04)]
    np.testing.assert_array_equal(read("20-100,0.01\n100-500,0.04"), steps)
    axes = "Hz,X (g²/Hz),Y (g²/Hz)\n20,1,0.01\n100,1,0.01\n100,1,0.04\n500,1,0.04"
    for column in ("Y", 2):
        np.testing.assert_array_equal(read(axes, column=column), steps)
    pressure = read("Hz,Pa²/Hz\n1,10000\n5,10000")
    assert jaxrom.Wiener.from_spectrum(0, pressure, 0.01, 10).rms == pytest.approx(200, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Hz,X,Y\n20,1,2\n50,1,2\n80,1,2", "column="),
        ("20,0.01\n80,0.04\n50,0.04", "line 3: the frequency 50 follows 80"),
        ("20,O.01\n80,0.04\n350,0.04", "line 1: 'O.01' is not a number"),
        ("2O,0.01\n80,0.04\n350,0.04", "line 1: '2O' is not a number"),
        ("20,low\n80,0.04\n350,0.04", "line 1: 'low' is not a number"),
        ("Hz,PSD,Note\n10,min 0.04,a\n500,0.04,b\n900,0.01,c", "line 2: 'min 0.04' is not"),
        ("Hz,PSD,Note\n10,0.04,a\n500,0.04,b\n900,see below,c", "line 4: 'see below' is not"),
        ("from 10,0.04,a\n500,0.04,b\n900,0.01,c", "line 1: 'from 10' is not"),
        ("10,0.04\n500,0.04\nup to 900,about 0.01", "line 3: 'up to 900' is not"),
        ("Hz,PSD\nDC,0.04\n500,0.04\n900,0.01", "line 2: 'DC' is not"),
        ("10 min 0.04\n500 0.04\n900 0.01", "line 1: 'min' is not|could be densities"),
        ("10 0.04\n500 0.04\nabout 900 0.01", "line 3: 'about' is not|could be densities"),
        ("Hz,10,500,900,up to 2000\nPSD,1,1,1,1", "'up to 2000' is not"),
        ("10,0.04 g,3\n500,0.04 g,3\n900,0.01 g,3", "line 1: '0.04 g' is not"),
        ("20,0.01\n80,\n350,0.04", "line 2: nothing settles the density at 80"),
        ("20,0.01\n80,0.04\n350", "line 3: nothing settles the density at 350"),
        ("20,0.01\n80,0.04\n2000,-3", "write dB/oct"),
        ("Hz,PSD\n20,0.01\n80,0.04\n2,000,0.04", "digit grouping"),
        ("20;1\n80;1\n2,000;1", "decimals or thousands"),
        ("20,0.01\n20-80,+6 dB/oct\n80,0.04", "differ by 6.02 dB, but the slope gives 12"),
        ("20-80,0.01\n100-200,0.04", "nothing is given from 80 to 100"),
        ("rad/s,PSD\n20,0.01\n80,0.04", "not a frequency in Hz"),
        ("Hz,Level (dB)\n20,120\n80,130", "not a power for each Hz"),
        ("20,0.01", "fewer than two"),
        ("A title", "no table"),
        ("20,0.01\n" * 600_000, "limit of 4 MB"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_ambiguous_or_wrong_is_refused(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_note_may_hold_any_symbol_or_the_word_rms(read):
    table = read("Hz,PSD,Note\n10,0.04,72 ℃, 8 µm\n500,0.04,72 ℃\n2000,0.001,≥ 3 × 8 µm")
    np.testing.assert_array_equal(table, [(10, 0.04), (500, 0.04), (2000, 0.001)])
    table = read("Hz,PSD,Note\n10,0.04,rms\n500,0.04,RMS control\n2000,0.001,")
    np.testing.assert_array_equal(table, [(10, 0.04), (500, 0.04), (2000, 0.001)])


def test_a_stated_rms_is_checked(read):
    with pytest.warns(UserWarning, match="states an RMS of 3, but its table has 2"):
        read("100,0.04\n200,0.04\nOverall,3 Grms")
