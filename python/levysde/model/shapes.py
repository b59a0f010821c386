"""What the shape of a coefficient means. Constants are checked at once, functions when traced."""

import math
from typing import Any

from levysde.laws.base import Law

Shape = tuple[int, ...]
MOST_COMPONENTS = 2**27  # a gigabyte of state


def largest_size(sde: Any) -> int:
    """Return the number of components, or of a constant coefficient's noises if that is more."""
    size: int = max(
        sde.dim or 1, 1, *getattr(sde.diffusion, "shape", ()), *getattr(sde.jump, "shape", ())
    )
    return size


def require_drift(shape: Shape, dim: int | None, *, constant: bool) -> None:
    """Refuse a drift that has not one value per component. A constant number serves them all."""
    size = math.prod(shape)
    if (size == (dim or 1) and max(shape, default=1) == size) or (constant and not shape):
        return
    if dim is None:
        raise ValueError(
            f"drift must be one number for a scalar state, got shape {shape}. "
            f"For a system, pass dim={shape[0]} to SDE."
        )
    got = f"shape {shape}" if shape else "a single number"
    raise ValueError(
        f"drift must have {dim} values, one per component (dim={dim}), got {got}."
        + flattening(shape, dim)
    )


def flattening(shape: Shape, dim: int) -> str:
    """Return the remedy for a field that was given in the shape of its grid, if this is one."""
    return " The state is flat: add .ravel()." if math.prod(shape) == dim else ""


def require_jacobian(shape: Shape, dim: int | None) -> None:
    """Refuse a Jacobian that is not square."""
    size = dim or 1
    if shape != (size, size) and not size == math.prod(shape) == 1:
        wanted = "be one number" if dim is None else f"have shape {(dim, dim)}"
        raise ValueError(f"jacobian must {wanted}, got shape {shape}.")


def noise_columns(name: str, shape: Shape, dim: int | None) -> int:
    """Return the number of noises that a scalar, diagonal or matrix coefficient acts on."""
    rows = dim or 1
    if shape in ((), (rows,)):
        return rows
    if len(shape) == 2 and shape[0] == rows and shape[1] > 0:
        if shape[1] > MOST_COMPONENTS:
            raise ValueError(
                f"{name} may have at most {MOST_COMPONENTS:,} columns, got {shape[1]:,}."
            )
        return shape[1]
    if dim is None:
        raise ValueError(
            f"{name} must be one number for a scalar state, or of shape (1, m) for m noises, got "
            f"shape {shape}. For a system, pass dim={shape[0]} to SDE."
        )
    raise ValueError(
        f"{name} must be a number, a diagonal of shape ({dim},) or a matrix of shape ({dim}, m), "
        f"got shape {shape}."
    )


def laws_by_column(
    levy: Law | tuple[Law, ...] | None, columns: int, dim: int | None
) -> tuple[Law, ...]:
    """Return the laws that cover the columns of `jump`, in order."""
    if levy is None or columns == 0:
        return ()
    if isinstance(levy, Law) and levy.dim is None:
        return (levy,) * columns
    laws = (levy,) if isinstance(levy, Law) else levy
    covered = sum(law.dim or 1 for law in laws)
    if covered != columns:
        system = f", or pass dim={covered} for a system" if dim is None else ""
        raise ValueError(
            f"levy has {covered} components, but jump acts on {columns}. "
            f"Give jump the shape ({dim or 1}, {covered}){system}."
        )
    return laws
