"""One motion, which each format's tests write in that format."""

import numpy as np
import pytest

from saloc_torch.errors import SalocError
from saloc_torch.tracks.reader import TrackOptions, read_track


class Motion:
    """Two seconds at 50 Hz; x east or forward, y north or left, z up. No two axes look alike."""

    times = np.arange(100) / 50

    def __init__(self):
        self.positions = self.at(self.times)

    @staticmethod
    def at(t):
        return np.stack([0.3 + np.sin(t), -0.7 + 0.5 * np.cos(2 * t), 1 + 0.2 * t], axis=-1)

    def check(self, track, kept=slice(None), shift=0, within=1e-6):
        """Asserts that the track is these samples of the motion, moved by `shift`."""
        np.testing.assert_allclose(track.times, self.times[kept], rtol=0, atol=1e-6)
        np.testing.assert_allclose(track.positions, self.positions[kept] + shift, rtol=0, atol=within)

    def fixes(self):
        """As latitude, longitude and height near 47° N, by the radii of curvature of WGS 84."""
        east, north, up = self.positions.T
        axis, squared_eccentricity, latitude = 6378137.0, 6.69437999014e-3, np.radians(47)
        across = axis / np.sqrt(1 - squared_eccentricity * np.sin(latitude) ** 2)
        along = across**3 * (1 - squared_eccentricity) / axis**2
        return np.column_stack(
            [47 + np.degrees(north / along), 8 + np.degrees(east / across / np.cos(latitude)), up]
        )


@pytest.fixture(scope="session")
def motion():
    return Motion()


@pytest.fixture
def read_file(tmp_path):
    """Reads text, bytes or rows of cells as a file."""

    def read(content, name="track.csv", separator=",", **options):
        if isinstance(content, list):
            content = "".join(separator.join(map(str, row)) + "\n" for row in content)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_track(tmp_path / name, TrackOptions(**options))

    return read


@pytest.fixture
def damage(read_file):
    """Asserts that a file with bytes changed, dropped or cut off gives a sound track or a one-line error."""

    def check(content, name, count=40, **options):
        content, random = (
            content if isinstance(content, bytes) else content.encode(),
            np.random.default_rng(0),
        )
        for trial in range(count):
            at = int(len(content) * random.random() ** 2)  # headers come first, and matter most
            rest = (b"", random.bytes(1) + content[at + 1 :], content[at + random.integers(1, 40) :])[
                trial % 3
            ]
            try:
                track = read_file(content[:at] + rest, name, **options)
            except SalocError as error:
                messages = [str(error)]
            else:
                messages = [*track.notes, *track.warnings]
                assert track.times[0] == 0 and (np.diff(track.times) > 0).all()
                assert track.positions.shape == (len(track.times), 3) and np.isfinite(track.positions).all()
            assert all(message.isprintable() for message in messages)

    return check
