import numpy as np
import pytest

from jaxrbm import InputError, InputWarning, load

HEADER = "name,arrival_rate,mean_service_time,routes\n"


def read(folder, content):
    (folder / "net.csv").write_text(content, encoding="utf-8")
    return load(folder / "net.csv")


@pytest.mark.parametrize(
    "content",
    [
        HEADER + "cut,1.5,0.25,paint: 0.75; cut: 0.1\npaint,,0.5,\n",
        'Name;Arrival Rate ;MEAN-SERVICE-TIME;Routes\ncut;1,5;0,25;"paint: 0,75; cut: 0,1"\npaint;0;0,5;\n',
        "Our shop,,,\n,,,\n" + HEADER + '\ncut,1.5,2.5E-1,"Paint = 75%, cut = 10 %"\n,,,\npaint,0,.5,\n\n',
        HEADER + ",-,---,\ncut,1.5,0.25,paint: 0.75; cut: 0.1\npaint,,0.5,\n",
        "sep=;\nstation;arrivalRate;mean service time;to cut;to paint;\ncut;1,5;0,25;10%;75%;\npaint;0;0,5;;;\n",
        "paint\tcut\tname\tarrival_rate\tmean_service_time\n0.75\t0.1\t cut \t1.5\t0.25\n\t\tpaint\t0\t0.5",
    ],
)
def test_tables_as_people_save_them(tmp_path, content):
    net = read(tmp_path, content)
    assert net.names == ("cut", "paint")
    np.testing.assert_array_equal(
        [net.arrival_rate, net.mean_service_time, *net.routing], [[1.5, 0], [0.25, 0.5], [0.1, 0.75], [0, 0]]
    )


@pytest.mark.parametrize(
    ("rate", "value"), [("1 200", 1200), ("1.200,5", 1200.5), ("1,200", 1.2), ("1.200.000", 1.2e6)]
)
def test_grouped_thousands(tmp_path, rate, value):
    assert read(tmp_path, f"name;arrival_rate;mean_service_time\na;{rate};0,0000001\n").arrival_rate[0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (HEADER + "cut,1,,\n", 'line 2, station "cut": the cell for mean_service_time is empty'),
        (HEADER + "cut,1,0.5\n", "cell for 'routes' is missing"),
        (HEADER + "cut,1,0,5,cut: 0.1\n", "no header"),
        (HEADER + 'cut,"1,200",0.0001,\n', "ambiguous"),
        ("name;arrival_rate;mean_service_time\na;1.200;0,0001\n", "ambiguous"),
        (HEADER + "cut,one,0.5,\n", "arrival_rate: 'one' is not a number"),
        (HEADER + "cut,1,0.5,cut: 10\n", "percentages"),
        (HEADER + "cut,1,0.5,cut: 0.1; Cut: 0.2\n", "two routes"),
        (HEADER + 'cut,1,0.5,"cut: 0.1\npaint,0,1,\n', "not valid CSV"),
        (HEADER.replace("routes", "servrs") + "cut,1,0.5,1\n", "Did you mean 'servers'"),
        (HEADER.replace("routes", "Name") + "cut,1,0.5,x\n", "twice"),
        (HEADER, "has 0"),
        ("name,arrival_rate,Service time (min)\ncut,1,0.5\n", "has no unit"),
        ("name,arrival_rate,mean_service_time,service_rate\ncut,1,0.5,3\n", "disagree"),
        ("name,arrival_rate,mean_service_time,batch size\ncut,1,0.5,3\n", "batches"),
        ("name,Arrivals (per hour),Service time (min)\ncut,1,4:30\n", "ambiguous"),
        ("name,Arrivals (min),Service time (min)\ncut,1,0.5\n", "is a rate"),
        ("name,arrival_rate,mean_service_time,a,exit\na,1,0.1,0.5,0.4\n", "sum to 1"),
        ("cut,1,0.5\n", "no header row"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "loads"),
    [
        ("name,arrival_rate,service_rate\npress,1,2\n", [0.5]),
        ("name,interarrival_time,mean_service_time\npress,2,0.4\n", [0.2]),
        ("node,lambda,mu,c\n1,1,2,2\n", [0.25]),
        ("Station,\u03bb,\u03bc\na,1,2\n", [0.5]),
        ("name,Arrival rate (per hour),Mean service time (min)\npress,0.2,4\n", [0.2 * 4 / 60]),
        ("name,Arrivals per hour,Service time\npress,12,0:04:00\n", [0.8]),
        ("name,arrival_rate,mean_service_time\npress,12/h,4 min\n", [0.8]),
        ("name,arrival_rate,mean_service_time\n,per hour,s\npress,12,240\n", [0.8]),
        ("name,arrival_rate,mean_service_time,a,b,exit\na,1,0.5,0,0.7,0.3\nb,0,0.5,0,0,1\n", [0.5, 0.35]),
        (HEADER + '1,1,0.5,"2:0.3,3:0.7"\n2,0,0.5,\n3,0,0.5,\n', [0.5, 0.15, 0.35]),
        ("name,arrival_rate,mean_service_time,servers,routes\ncure,1,9,inf,pack\npack,0,0,1,\n", [0, 0]),
    ],
)
def test_other_words_and_units(tmp_path, content, loads):
    np.testing.assert_allclose(read(tmp_path, content).utilization, loads)


def test_a_standard_deviation(tmp_path):
    net = read(tmp_path, "name,arrival_rate,mean_service_time,service_sd\npress,0.08,10,4\n")
    assert net.service_scv[0] == pytest.approx(0.16)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (",name,arrival_rate,mean_service_time\n0,press,1,0.5\n", "index column"),
        ("name,arrival_rate,mean_service_time,Notes\npress,1,0.5,old\n", "'Notes'"),
        (HEADER + "press,1,0.5,\nTotal,1,0.5,\n", "row of totals"),
    ],
)
def test_what_is_no_part_of_the_model_is_skipped_with_a_note(tmp_path, content, note):
    with pytest.warns(InputWarning, match=note):
        assert read(tmp_path, content).utilization.tolist() == [0.5]


def test_notes_in_a_model_file_are_passed_over(tmp_path):
    (tmp_path / "net.json").write_text('{"Remarks": "May", "arrival_rate": [1], "mean_service_time": [0.5]}')
    np.testing.assert_allclose(load(tmp_path / "net.json").utilization, [0.5])
