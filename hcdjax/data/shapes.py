"""Polygons, and the pixels of a grid that they cover."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from affine import Affine
from rasterio import features
from rasterio.crs import CRS

from hcdjax.data.grids import moved, outline, to_pixels
from hcdjax.data.raster import WGS84, Grid, Raster, crs_name
from hcdjax.errors import InputError
from hcdjax.tiling.window import Window


@dataclass(frozen=True)
class Shapes:
    """Without a `crs`, the polygons are in that of the grid which they are put on."""

    name: str
    polygons: np.ndarray
    crs: CRS | None
    files: tuple[Path, ...] = ()
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, geometries: Any, crs: CRS | None, files: tuple[Path, ...] = ()) -> "Shapes":
        """The polygons within any geometries."""
        parts = shapely.get_parts(shapely.get_parts(geometries))
        parts = parts[~shapely.is_empty(parts)]
        polygons = parts[shapely.get_dimensions(parts) == 2]
        if len(parts) and not len(polygons):
            raise InputError(f"{name} holds points or lines, which cover no area. Give polygons.")
        if crs and crs.is_geographic and np.abs(shapely.get_coordinates(polygons)).max(initial=0) > 720:
            crs = None  # GeoJSON is in degrees by definition, but is often saved in metres.
        others = len(parts) - len(polygons)
        return cls(name, polygons, crs, files, (f"{name}: {others} points or lines are ignored.",) if others else ())

    def __str__(self) -> str:
        west, south, east, north = shapely.total_bounds(self.polygons) if len(self.polygons) else [math.nan] * 4
        return f"{crs_name(self.crs)}, from ({west:.8g}, {south:.8g}) to ({east:.8g}, {north:.8g})"

    def located(self, grid: Grid) -> "Shapes":
        """With a CRS, if the polygons meet the grid in its own or in degrees."""
        if grid.transform is None:
            raise InputError(f"{self.name} cannot be placed, as the images are not georeferenced. Give a raster.")
        guesses = [] if self.crs or not grid.crs else [replace(self, crs=crs) for crs in (grid.crs, WGS84)]
        return next((guess for guess in guesses if guess.window(grid).pixels), self)

    def window(self, grid: Grid) -> Window:
        """The part of the grid that they reach."""
        polygons = shapely.clip_by_rect(self.in_pixels(grid), 0, 0, grid.width, grid.height)
        if shapely.is_empty(polygons).all():
            return Window(0, 0, 0, 0)
        left, top, right, bottom = shapely.total_bounds(polygons).round(3)
        top, left = math.floor(top), math.floor(left)
        return Window(top, left, math.ceil(bottom) - top, math.ceil(right) - left)

    def burnt(self, grid: Grid) -> Raster:
        """1 where a pixel's centre is inside, and 0 elsewhere."""
        polygons = self.in_pixels(grid)
        index = shapely.STRtree(polygons)

        def fetch(at: Window) -> np.ndarray:
            near = polygons[index.query(shapely.box(at.left, at.top, at.right, at.bottom))]
            result = np.zeros(at.shape, np.uint8)
            if len(near):
                features.rasterize(near.tolist(), out=result, transform=Affine.translation(at.left, at.top))
            return result[..., None].astype(np.float32)

        return Raster(self.name, grid, 1, fetch, self.files, self.warnings)

    def in_pixels(self, grid: Grid) -> np.ndarray:
        """Cut to the grid's surroundings first, as its projection may not reach further."""
        own = Grid(1, 1, self.crs if self.crs and grid.crs else grid.crs, Affine.identity())
        xs, ys = to_pixels(outline(grid.window.grown(2 + max(grid.window.shape) // 20)), grid, own)
        xs, ys = xs[known := np.isfinite(xs + ys)], ys[known]
        if not known.any():
            return self.polygons[:0]
        turns = (0, -360, 360) if own.crs and own.crs.is_geographic else (0,)
        xs = np.unwrap(xs, period=360) if len(turns) > 1 else xs
        whole = shapely.make_valid(self.polygons)
        cut = [
            shapely.intersection(whole, shapely.box(xs.min() + by, ys.min(), xs.max() + by, ys.max())) for by in turns
        ]
        parts = shapely.get_parts(shapely.get_parts(np.concatenate(cut)))
        parts = shapely.segmentize(parts[shapely.area(parts) > 0], max(np.ptp(xs), np.ptp(ys)) / 100)  # Edges bend.
        return moved(parts, own, grid) if len(parts) else parts
