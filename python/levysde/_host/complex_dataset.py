"""A Dataset with complex variables, which netCDF has no type for. Importing this needs xarray."""

from typing import Any

import xarray


class ComplexDataset(xarray.Dataset):  # type: ignore[no-untyped-call]
    """Writes each complex variable with a last dimension `complex`, for its two parts.

    netCDF4 reads that back as complex numbers with ``auto_complex=True``.
    """

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        """As `xarray.Dataset.to_netcdf`."""
        stored = xarray.Dataset(self.data_vars, self.coords, self.attrs)
        for name, z in self.data_vars.items():
            if z.dtype.kind == "c" and not options.get("auto_complex"):
                stored[name] = xarray.concat([z.real, z.imag], "complex").transpose(..., "complex")
        return stored.to_netcdf(*arguments, **options)
