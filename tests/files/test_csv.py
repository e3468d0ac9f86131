import numpy as np
import pytest

from nearfix import InputError, open_recording
from tests.files.samples import SITE, Y, csv_rows, csv_text, draw, load, make_site, same

Z = Y / 16
ROWS = csv_rows(Z)
CLEAN = csv_text(ROWS)
EXCEL = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def save(content, name="a.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


def spelled(pattern, header):
    rows = [[f"{e + 1},{s + 1},{m + 1}", pattern.format(z.real, z.imag)] for (e, s, m), z in np.ndenumerate(Z)]
    return csv_text(rows, header)


SAVED = {
    "clean": CLEAN,
    "European Excel": ("sep=;\n" + EXCEL).replace("\n", ";;\r\n").encode("utf-8-sig"),
    "Unicode text": EXCEL.replace(";", "\t").encode("utf-16"),
    "UTF-16 unmarked": CLEAN.encode("utf-16-le"),
    "title in a code page": ("Messung Süd, 3 Stationen\n\n" + CLEAN).encode("cp1252"),
    "upper case": CLEAN.upper(),
    "empty rows and comments": CLEAN.replace("\n1,bs1,0,", "\n\n,,,,\n# moved\n1,bs1,0,").replace("\n", "\r"),
    "units row": CLEAN.replace("im\n", "im\nindex,-,-,V,V\n"),
    "padded": CLEAN.replace(",", " , "),
    "savetxt": "# " + CLEAN.replace(",", "  "),
    "quoted commas": csv_text([[f'"{cell.replace(".", ",")}"' for cell in row] for row in ROWS]),
    "true minus": CLEAN.replace("-", "−"),
    "other columns": csv_text(
        [["7", *row[::-1], "ok"] for row in ROWS], ",Imag (V),Real (V),Ant,Station ID,Frame,note"
    ),
    "concatenated": csv_text(ROWS[:50]) + "\ufeff" + csv_text(ROWS[40:]),
    "rows backwards": csv_text(ROWS[::-1]),
    "no header": csv_text(ROWS, None),
    "from 1": csv_text(csv_rows(Z, base=1)),
    "stations from 0": CLEAN.replace("bs1", "0").replace("bs2", "1").replace("bs3", "2"),
    "MATLAB": spelled("{}{:+}i", "epoch,station,antenna,value"),
    "MATLAB, spaced": spelled("{:e} + {:e}i", None),
    "Python": spelled("({}{:+}j)", "epoch,station,antenna,sample"),
    "MATLAB, commas": spelled("{}{:+}i", "epoch,station,antenna,value").replace(",", ";").replace(".", ","),
    "copied with its fence": f"```csv\n{CLEAN}```\n",
    "full-width digits": CLEAN.replace("1.", "１．"),
    "a+jb": csv_text([[*row[:3], f"{row[3]}+j{row[4]}".replace("+j-", "-j")] for row in ROWS], None),
    "a + j*b": spelled("{} + j*{}", "epoch,station,antenna,value"),
    "Julia": spelled("{} + {}im", "epoch,station,antenna,value"),
    "epochs as 7.0": csv_text([[f"{row[0]}.0", *row[1:]] for row in ROWS]),
    "a title that names columns": "Real and imag of each antenna\n" + CLEAN,
    "matrix": csv_text([[f"{z.real}{z.imag:+}i" for z in row.ravel()] for row in Z], None),
    "matrix, transposed": csv_text([[f"{z.real}{z.imag:+}i" for z in row] for row in Z.reshape(5, 24).T], None),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them_equal_the_clean_one(save, name):
    same(load(save(SAVED[name])), Z)


@pytest.mark.parametrize(
    ("name", "repair"),
    [
        ("European Excel", None),
        ("empty rows and comments", None),
        ("title in a code page", "passed over the text above it (first on line 1)"),
        ("concatenated", "passed over repeats of its header (first on line 52)"),
        ("true minus", "removed quotation marks or typographic characters"),
    ],
)
def test_a_repair_is_reported(save, name, repair):
    with open_recording(save(SAVED[name]), SITE) as recording:
        assert [repair in note for note in recording.notes] == ([True] if repair else [])


@pytest.mark.parametrize(
    ("content", "remedy", "options"),
    [
        (CLEAN + "Total,120", "--ignore line:122", {"ignore": "line:122"}),
        (CLEAN + "4,bs1,0,1,1", "--ignore line:122", {"ignore": "line:122"}),
        (CLEAN.replace("station", "rx"), "--rename rx=station", {"rename": {"rx": "station"}}),
        (CLEAN.replace("epoch", "packet"), "--rename NAME=epoch", {"rename": {"packet": "epoch"}}),
        (CLEAN.replace("bs2", "roof"), "--rename NAME=ID", {"rename": {"roof": "bs2"}}),
        (csv_text([[*row, "1"] for row in ROWS], "epoch,station,ant,re,im,element"), "--ignore", {"ignore": "element"}),
        (
            csv_text([["7", *row] for row in ROWS], None),
            "--rename 1=epoch",
            {"rename": dict(zip("23456", ["epoch", "station", "antenna", "re", "im"], strict=True))},
        ),
    ],
    ids=lambda value: value if str(value).startswith("--") else "",
)
def test_a_refusal_names_the_option_that_lifts_it(save, content, remedy, options):
    with pytest.raises(InputError, match=remedy):
        load(save(content))
    same(load(save(content), **options), Z)


def test_one_epoch_of_one_station_needs_neither_column(save):
    same(load(save(csv_text([row[2:] for row in ROWS[:8]], "antenna,re,im")), make_site((8,))), Z[:1, :1])


def test_a_long_file_in_station_order_keeps_its_epoch_numbers(save):
    samples = draw(1500, 3, 8)
    rows = [[str(2**60 + 10 * int(e)), *rest] for e, *rest in sorted(csv_rows(samples), key=lambda row: row[1])]
    with open_recording(save(csv_text(rows)), SITE) as recording:
        assert recording.epochs.tolist() == [2**60 + 10 * e for e in range(1500)]
        same(np.concatenate(list(recording.blocks())), samples)


def test_absent_rows_and_empty_cells_cost_only_their_antennas(save):
    rows = [row.copy() for row in ROWS if row[:2] != ["1", "bs2"] and row[:3] != ["2", "bs3", "4"]]
    rows[0][3], rows[-1][4] = "", "#N/A"
    expected = Z.copy()
    expected[0, 0, 0] = expected[1, 1] = expected[2, 2, 4] = expected[4, 2, 7] = np.nan
    with open_recording(save(csv_text(rows)), SITE) as recording:
        same(recording.read(), expected)
        assert recording.notes[1:] == ("Station bs2 has 4 of the 5 epochs, and is missing from the rest.",)
        assert "bs3 lacks rows for some antennas in 1 epoch (first in epoch 2)" in recording.notes[0]


def test_dead_antennas_need_no_rows_and_may_leave_the_numbering_open(save):
    expected = Z.copy()
    expected[..., [0, 7]] = 0
    path, site = save(csv_text([row for row in ROWS if row[2] not in "07"])), make_site(dead_antennas=(0, 7))
    same(load(path, site), expected)
    with pytest.raises(InputError, match=r"dead_antennas` \(counted from 0: 0 and 7\)"):
        load(path)


def test_numbering_that_could_start_at_either_asks_for_the_base(save):
    path = save(csv_text([row for row in ROWS if row[1] != "bs3"]).replace("bs", ""))
    with pytest.raises(InputError, match=r"stations 1 to 2 could be counted from 0 or from 1\. Give --index-base"):
        load(path)
    same(load(path, index_base=1)[:, :2], Z[:, :2])
    same(load(path, index_base=0)[:, 1:], Z[:, :2])


def test_a_mark_that_could_be_thousands_asks_for_the_decimal(save):
    counts = 111 * Y
    rows = [[*row[:3], *(f"{float(cell):,.0f}".replace(",", ".") for cell in row[3:])] for row in csv_rows(counts)]
    path = save(csv_text(rows).replace(",", ";"))
    with pytest.raises(InputError, match=r"line 2, .* fraction or thousands.*--decimal"):
        load(path)
    same(load(path, decimal="comma"), counts)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "4,bs1,0,12 V,1", 'line 122, re is "12 V", but it must be a number'),
        (CLEAN + "4.5,bs1,0,1,1", 'line 122, epoch is "4.5", but it must be a whole number'),
        (CLEAN + "#REF!,bs1,0,1,1", 'line 122, epoch is "#REF!"'),
        (CLEAN + "4,\x1b[2Jroof,0,1,1", r'line 122, station is "\\x1b\[2Jroof", .* bs1, bs2 and bs3'),
        (CLEAN + "4,bs1,0,1,1", "line 122 gives a second, different sample"),
        (CLEAN + "5,bs1,8,1,1", "bs1 has antennas 0 to 8 here, but 8"),
        (CLEAN + "Total,120", "line 122, .* 2 of the table's 5 columns"),
        (CLEAN.replace(".", ","), "decimal commas need quotes"),
        (CLEAN.replace("re,im", "magnitude,phase"), 'the header is "epoch,station,antenna,magnitude,phase"'),
        (CLEAN.replace("re,im", "real,im,real part"), "could both be re"),
        (csv_text([row[:1] + row[2:] for row in ROWS], "epoch,antenna,re,im"), "no station column"),
        (csv_text([]), "no rows"),
        ("Dear colleague,\nthe data follow tomorrow.\n", "found no table"),
    ],
    ids=lambda value: value[-20:],
)
def test_a_mistake_is_named(save, content, message):
    with pytest.raises(InputError, match=message):
        load(save(content))


@pytest.mark.parametrize("day", ["2025-03-01T", "2025/03/01 ", "01.03.2025 ", "1 Mar 2025 ", "01/03/2025 "])
def test_dates_are_read_unless_day_and_month_could_be_confused(save, day):
    rows = [[*row, f"{day}10:00:0{row[0]}"] for row in ROWS]
    with open_recording(save(csv_text(rows, "epoch,station,antenna,re,im,time")), SITE) as recording:
        if day.startswith("01/"):
            assert (recording.times, recording.notes[0][:24]) == (None, "Ignoring the time column")
        else:
            same(recording.times, 1740823200 + np.arange(5.0))


def truth(path, **options):
    with open_recording(path, SITE, **options) as recording:
        return recording.positions


def test_positions_beside_the_samples(save):
    rows = [[*row, *([row[0], "0.5"] if row[0] != "3" else ["", ""])] for row in ROWS]
    header = "epoch,station,antenna,re,im,x_m,y_m"
    same(truth(save(csv_text(rows, header))), np.array([[0, 0.5], [1, 0.5], [2, 0.5], [np.nan] * 2, [4, 0.5]]))
    rows[1][5] = "9"
    with open_recording(save(csv_text(rows, header)), SITE) as recording:  # so they may be an antenna's
        assert recording.positions is None
        assert recording.notes[0].startswith('Left unused: "x_m" and "y_m"')


def test_positions_in_their_own_file(save):
    path, walk = save(CLEAN), np.arange(10.0).reshape(5, 2) + 0.5
    plain = [f"{x},{y}" for x, y in walk]
    same(truth(path, positions=save("\n".join(plain), "p.csv")), walk)
    numbered = "Y (m);X (m);Epoch\n" + "".join(f"{y};{x};{e}\n" for e, (x, y) in reversed(list(enumerate(walk))))
    same(truth(path, positions=save(numbered.replace(".", ","), "p.csv")), walk)
    with pytest.raises(InputError, match=r"p\.csv: it has 4 positions for 5 epochs"):
        truth(path, positions=save("\n".join(plain[:4]), "p.csv"))
    with pytest.raises(InputError, match="counted from another start"):
        truth(path, positions=save("epoch,x,y\n" + "".join(f"{e},{p}\n" for e, p in enumerate(plain, 1)), "p.csv"))
