"""What a MODIS-like sensor makes of the ground on a day: its angles, the clouds, and a fallible QA layer."""

import datetime as dt
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from tilewatch.anisotropy.model import rpv
from tilewatch.arrays import Floats, Mask
from tilewatchd.demo.landscape import Landscape, random_field

LATITUDE = 41.5
_EARTH, _ORBIT, _TRACK_SPACING = 6371, 705, 2060  # km; the last at this latitude
_CLOUD = np.array([0.62, 0.64, 0.63, 0.62, 0.56, 0.42, 0.30], np.float32)[:, None, None]
_GOOD_PIXEL = 1 << 30
# In Sentinel-2's scene classes, cloud that adds under about 0.1 to blue mostly passes for clear.
_THINNEST_NOTICED = 0.18
_HAZY_DAYS, _SPELL_DAYS = 0.2, 6  # a share; and about how long a weather system stays


@dataclass(frozen=True)
class Overpass:
    """`layers` are MOD09GA's, by name. `missed` is land under cloud or shadow that QA calls clear."""

    layers: dict[str, NDArray[Any]]
    missed: Mask


@dataclass(frozen=True)
class Sensor:
    """QA fails badly on a share `blind_days` of the days. The landscape's sides must be even.

    In `real_weather` it is as unkind as real archives are: cloudy days come in runs, and QA always
    misses thin haze, clouds' edges and half of their shadows. Tests of one thing at a time leave that off.
    """

    product: str = "MOD09GA"
    hour: float = 10.5
    gain: float = 1
    offset: float = 0
    drift: float = 0  # of the gain, a year, counted from 2020
    cloudiness: float = 0.42
    blind_days: float = 0.15
    real_weather: bool = False

    def angles(self, day: dt.date, shape: tuple[int, int]) -> dict[str, Floats]:
        """At 1 km. The ground track moves by 7/16 of its spacing each day, and so repeats every 16."""
        track = ((7 * day.toordinal() + round(self.hour)) % 16 - 7.5) / 16 * _TRACK_SPACING
        east = np.broadcast_to(track + 0.9266 * (np.arange(shape[1]) - shape[1] / 2), shape)
        arc = np.abs(east) / _EARTH
        view = np.arctan2(np.sin(arc), np.cos(arc) - _EARTH / (_EARTH + _ORBIT))
        latitude = np.radians(LATITUDE)
        hour = np.radians(15 * (self.hour - 12)) + east / (_EARTH * np.cos(latitude))
        tilt = np.radians(-23.44) * np.cos(2 * np.pi * (day.timetuple().tm_yday + 10) / 365)
        sun = np.arccos(np.sin(latitude) * np.sin(tilt) + np.cos(latitude) * np.cos(tilt) * np.cos(hour))
        bearing = np.arctan2(-np.sin(hour), np.tan(tilt) * np.cos(latitude) - np.sin(latitude) * np.cos(hour))
        return {
            "SolarZenith_1": np.degrees(sun),
            "SolarAzimuth_1": np.degrees(bearing),
            "SensorZenith_1": np.degrees(view),
            "SensorAzimuth_1": np.where(east > 0, -78.0, 102.0) - 24 * (self.hour > 12),
        }

    def observe(self, landscape: Landscape, day: dt.date) -> Overpass:
        rng = np.random.default_rng((landscape.seed, day.toordinal(), round(10 * self.hour)))
        angles = self.angles(day, (landscape.shape[0] // 2, landscape.shape[1] // 2))
        sun, sun_azimuth, view, view_azimuth = (_doubled(each).astype(np.float32) for each in angles.values())
        ground = landscape.surface(day)
        clear = rpv(ground.rho, ground.k, ground.theta, sun, view, view_azimuth - sun_azimuth)

        cloud, shadow, noticed = self._sky(rng, day, landscape.shape)
        seen_shadow = shadow
        if self.real_weather:
            cloud, noticed = np.maximum(cloud, _haze(rng, landscape.shape)), max(noticed, _THINNEST_NOTICED)
            seen_shadow = shadow * (rng.random() < 0.5)
        seen = clear * (1 - 0.55 * shadow) * (1 - cloud) + _CLOUD * cloud
        # What atmospheric correction leaves is shared by the scene. The sensor's noise is each pixel's own.
        gain = self.gain * (1 + self.drift) ** ((day - dt.date(2020, 1, 1)).days / 365.25)
        seen = (
            gain * seen * (1 + 0.012 * rng.standard_normal()) + 0.0015 * rng.standard_normal() + self.offset
        )
        seen += (0.001 + 0.012 * seen) * rng.standard_normal(seen.shape, np.float32)

        cloudy, shaded = (_halved(each > noticed) for each in (cloud, seen_shadow))
        state = cloudy + 4 * (shaded & ~cloudy) + 8 * np.where(_halved(landscape.water), 5, 1) + 64
        state += 1024 * cloudy + 8192 * (scipy.ndimage.binary_dilation(cloudy) & ~cloudy)
        stored = np.clip(np.rint(seen * 10_000), -100, 16_000).astype(np.int16)
        layers: dict[str, NDArray[Any]] = {"state_1km_1": state.astype(np.uint16)}
        layers |= {name: np.rint(100 * values).astype(np.int16) for name, values in angles.items()}
        layers |= {f"sur_refl_b0{number}_1": band for number, band in enumerate(stored, 1)}
        layers["QC_500m_1"] = np.full(landscape.shape, _GOOD_PIXEL, np.uint32)
        return Overpass(
            layers, ((cloud > 0.05) | (shadow > 0.3)) & ~_doubled(cloudy | shaded) & ~landscape.water
        )

    def _sky(
        self, rng: np.random.Generator, day: dt.date, shape: tuple[int, int]
    ) -> tuple[Floats, Floats, float]:
        """The opacity of cloud and of shadow, and the least that QA notices today."""
        usual = self.cloudiness * (1 + 0.3 * np.cos(2 * np.pi * day.timetuple().tm_yday / 365))
        if self.real_weather:
            usual = float(np.clip(usual + 0.25 * _spell(day), 0.05, 0.95))
        cover = rng.beta(0.8 * usual + 1e-9, 0.8 * max(1 - usual, 1e-9))
        field = random_field(rng, (shape[0] + 4, shape[1] + 2), 22, smooth=True)
        opacity = np.clip(1.1 * (field - np.quantile(field, 1 - cover)), 0, 1) * (cover > 0.03)
        noticed = rng.uniform(0.3, 0.7) if rng.random() < self.blind_days else 0.02
        return opacity[:-4, :-2], opacity[4:, 2:], noticed


def _spell(day: dt.date) -> float:
    """How much cloudier than usual these days are, as a standard score that all sensors share."""
    return float(np.random.default_rng(day.toordinal() // _SPELL_DAYS).standard_normal())


def _haze(rng: np.random.Generator, shape: tuple[int, int]) -> Floats:
    """The opacity of a thin veil over part of the scene, on some days."""
    if rng.random() >= _HAZY_DAYS:
        return np.zeros(shape, np.float32)
    veil = rng.uniform(0.03, 0.1) * random_field(rng, shape, 50, smooth=True)
    return np.asarray(np.clip(veil, 0, _THINNEST_NOTICED))


def _doubled(values: NDArray[Any]) -> NDArray[Any]:
    return values.repeat(2, axis=0).repeat(2, axis=1)


def _halved(mask: Mask) -> Mask:
    return np.asarray(mask.reshape(mask.shape[0] // 2, 2, -1, 2).any(axis=(1, 3)))
