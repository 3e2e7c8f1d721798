"""Filled-in models to start from."""

import csv
import io
from pathlib import Path

from jaxrbm.errors import InputError
from jaxrbm.files.models import save
from jaxrbm.files.spreadsheet import read_grid
from jaxrbm.queues.models.queues import Queues
from jaxrbm.reading.layouts import model_arguments
from jaxrbm.report.workbook import workbook_bytes
from jaxrbm.storage import write_atomically

_NETWORK_TABLE = """\
Station,Arrivals (per hour),Service time (min),Service SD (min),Servers,Routes
reception,12,3.5,2,1,doctor: 75%; nurse: 25%
doctor,0,17,10,4,x-ray: 20%; nurse: 10%
x-ray,0,20,5,1,doctor
nurse,0,22,15,2,
"""
_SHOP_TABLE = """\
Product,Arrivals (per hour),Step,Station,Servers,Service time (min),Service SD (min),Scrap,Rework,Rework to
frame,2,1,cut,2,24,12,,,
frame,,2,weld,1,16,8,,,
frame,,3,inspect,1,6,3,2%,10%,2
bracket,5,1,cut,,9,3,,,
bracket,,2,inspect,,6,3,1%,,
"""
_NETWORK_TOML = """\
# A network of stations. Every time and rate has a unit, or none has. What is not routed leaves.
version = 1

[[station]]
name = "reception"
arrival_rate = "12 per hour"
mean_service_time = "3.5 min"
service_sd = "2 min"  # or service_scv; left out, the times are exponential
routes = { doctor = 0.75, nurse = 0.25 }

[[station]]
name = "doctor"
servers = 4  # inf makes a delay
mean_service_time = "17 min"
service_sd = "10 min"
routes = { x-ray = 0.2, nurse = 0.1 }

[[station]]
name = "x-ray"
mean_service_time = "20 min"
service_sd = "5 min"
routes = { doctor = 1 }

[[station]]
name = "nurse"
servers = 2
mean_service_time = "22 min"
service_sd = "15 min"
"""


def write_template(path: Path, shop: bool) -> None:
    """Write a model of stations, or with `shop` one of products. A file that exists is never replaced."""
    suffix, table = path.suffix.lower(), _SHOP_TABLE if shop else _NETWORK_TABLE
    if suffix not in (".xlsx", ".csv", ".toml"):
        raise InputError(f"{path}: the name must end in .xlsx, .csv or .toml")
    if path.exists():
        raise InputError(f"{path} exists already, and was left as it is. Choose another name.")
    if suffix == ".xlsx":
        rows = [
            [float(c) if c.replace(".", "").isdecimal() else c or None for c in row]
            for row in csv.reader(io.StringIO(table))
        ]
        write_atomically(path, workbook_bytes({"Steps" if shop else "Stations": rows}))
    elif suffix == ".toml" and shop:
        save(Queues.from_arguments(model_arguments([read_grid(table)])), path)
    else:
        write_atomically(path, (table if suffix == ".csv" else _NETWORK_TOML).encode())
