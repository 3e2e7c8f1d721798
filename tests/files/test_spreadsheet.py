import numpy as np
import pytest

from jaxrbm import InputError, load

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
        (HEADER + "cut,1,0.2,\nTotal,1,0.2,\n", "row of totals"),
        ("cut,1,0.5\n", "no header row"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)
