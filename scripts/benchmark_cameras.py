"""Time and memory of reading a million simulated camera records, laid out as Camtrap DP and as camtrapR has them.

python scripts/benchmark_cameras.py [RECORDS]
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

CAMERAS, SPECIES, DAYS = 2000, 30, 90
HEADERS = {
    "camtrapR": "Station,Species,DateTimeOriginal,Date,Time,delta.time.secs,FileName",
    "Camtrap DP": "observationID,deploymentID,mediaID,eventID,eventStart,eventEnd,observationLevel,observationType,"
    "scientificName,count," + ",".join(f"other{at}" for at in range(18)),
}
READ = """
import resource, sys, time
from jaxeco.data.layouts.detections.reader import read_detections
from jaxeco.data.source import Source
began = time.process_time()
survey = read_detections(Source(file=sys.argv[1], deployments=sys.argv[2], occasion_days=7), species=True)
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(f"{survey.account.totals['events']:,} events in {time.process_time() - began:.1f} CPU s and {peak:.0f} MiB")
"""


def write(folder: Path, layout: str, count: int) -> list[Path]:
    generator, is_package = np.random.default_rng(0), layout == "Camtrap DP"
    records, deployments = folder / "records.csv", folder / "deployments.csv"
    with records.open("w") as file:
        print(HEADERS[layout], file=file)
        for first in range(0, count, 10_000):
            seconds = generator.integers(0, DAYS * 86400, min(10_000, count - first))
            for at, stamp in enumerate((np.datetime64("2024-03-01T00:00:00") + seconds).astype(str).tolist(), first):
                camera, name, (day, clock) = f"c{at % CAMERAS}", f"species {at % 997 % SPECIES}", stamp.split("T")
                package = f"{at:08x},{camera},,e{at:07x},{stamp}Z,{stamp}Z,event,animal,{name},1" + "," * 18
                print(package if is_package else f"{camera},{name},{day} {clock},{day},{clock},0,{at}.JPG", file=file)
    dates = "2024-02-29T10:00:00+02:00,2024-06-01T10:00:00+02:00" if is_package else "2024-02-29,2024-06-01"
    header = "deploymentID,deploymentStart,deploymentEnd" if is_package else "Station,Setup_date,Retrieval_date"
    deployments.write_text("\n".join([header, *(f"c{at},{dates}" for at in range(CAMERAS))]))
    return [records, deployments]


if __name__ == "__main__":
    for layout in HEADERS:
        with tempfile.TemporaryDirectory() as scratch:
            files = write(Path(scratch), layout, int(sys.argv[1]) if sys.argv[1:] else 1_000_000)
            print(f"{layout}, {files[0].stat().st_size / 2**20:.0f} MiB:", end=" ", flush=True)
            subprocess.run([sys.executable, "-c", READ, *files], check=True)
