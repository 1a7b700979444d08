"""The Triton kernel that walks each ray through the grid and integrates as it goes. It stores no segment.

It follows `_walk`, whose geometry it shares: the cells of a ray's ends and turning point fix which boundaries it
crosses, and in what order. Those cells and the ray's closest approach are found in double precision. The walk is
counted from there, so single precision serves it however far away the ray starts.
"""

from __future__ import annotations

import triton
import triton.language as tl

from ._walk import ON_AXIS, SLIVER

_ON_AXIS, _SLIVER = tl.constexpr(ON_AXIS), tl.constexpr(SLIVER)


@triton.jit
def _below(keys: tl.tensor, count: tl.tensor, value: tl.tensor) -> tl.tensor:
    """Return how many of the first `count` keys are at most each value."""
    base = tl.zeros(value.shape, tl.int32)
    left = count + 0
    while left > 1:
        half = left // 2
        base += tl.where(tl.load(keys + base + half - 1) <= value, half, 0)
        left -= half
    return base + (tl.load(keys + base) <= value).to(tl.int32)


@triton.jit
def _cone_cell(keys: tl.tensor, count: tl.tensor, x: tl.tensor, y: tl.tensor, z: tl.tensor) -> tl.tensor:
    """Return how many cones lie at or above each point."""
    return _below(keys, count, -z / (tl.abs(z) + tl.sqrt(x * x + y * y) + 1e-300))


@triton.jit
def _azimuth_key(x: tl.tensor, y: tl.tensor, origin: tl.tensor) -> tl.tensor:
    key = y / (tl.abs(x) + tl.abs(y) + 1e-300)
    key = tl.where(x < 0, 2.0 - key, key) - origin
    return tl.where(key < 0, key + 4.0, key)


@triton.jit(do_not_specialize=["count", "per_start", "per_direction", "run", "voxels", "n_r", "n_e", "n_a", "turn"])
def walk(
    objects: tl.tensor,  # (batch, time and voxel). The adjoint adds to it, in whole numbers if that is its type
    images: tl.tensor,  # (batch, ray)
    starts: tl.tensor,  # float64: one for every `per_start` rays
    directions: tl.tensor,
    keys: tl.tensor,  # float64: the squared radii, the cones' keys, the planes' keys, and their origin
    surfaces: tl.tensor,  # in the walk's precision: the squared radii, and the cosine and sine of each cone and plane
    columns: tl.tensor,  # of each cell between the planes, or below zero outside a wedge
    count: tl.tensor,  # of the rays
    per_start: tl.tensor,
    per_direction: tl.tensor,
    run: tl.tensor,  # the rays of one time
    voxels: tl.tensor,  # of one time
    n_r: tl.tensor,
    n_e: tl.tensor,
    n_a: tl.tensor,
    turn: tl.tensor,
    ADJOINT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Project or back-project one block of one image's rays."""
    blocks = tl.cdiv(count, BLOCK)
    item = (tl.program_id(0) // blocks).to(tl.int64)
    ray = (tl.program_id(0) % blocks).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    present = ray < count
    ray = tl.minimum(ray, count - 1)
    volume = objects + (item * (count // run) + ray // run) * voxels
    pixel = images + item * count + ray

    # The closest approach, p, from which the ray runs from t = first to last.
    at = starts + 3 * (ray // per_start)
    px, py, pz = tl.load(at), tl.load(at + 1), tl.load(at + 2)
    at = directions + 3 * (ray // per_direction)
    dx, dy, dz = tl.load(at), tl.load(at + 1), tl.load(at + 2)
    norm = tl.sqrt(dx * dx + dy * dy + dz * dz)
    dx, dy, dz = dx / norm, dy / norm, dz / norm
    start = px * dx + py * dy + pz * dz
    px, py, pz = px - start * dx, py - start * dy, pz - start * dz
    left = px * dx + py * dy + pz * dz
    px, py, pz = px - left * dx, py - left * dy, pz - left * dz
    off_axis = px * px + py * py + pz * pz > (_ON_AXIS * start) * (_ON_AXIS * start)
    px, py, pz = tl.where(off_axis, px, 0.0), tl.where(off_axis, py, 0.0), tl.where(off_axis, pz, 0.0)
    b2 = px * px + py * py + pz * pz
    b = tl.sqrt(b2)
    last = tl.sqrt(tl.maximum(tl.load(keys + n_r) - b2, 0.0))
    first = tl.minimum(tl.maximum(start, -last), last)
    meets = present & (first < last)

    # Spheres: inward to the lowest shell, then outward. Shell -1 is a hollow grid's hole.
    lowest = tl.minimum(_below(keys, n_r + 1, b2) - 1, n_r - 1)
    shell = tl.minimum(tl.maximum(_below(keys, n_r + 1, b2 + first * first) - 1, lowest), n_r - 1)
    lowest = tl.where(first < 0, lowest, shell)
    steps = shell - lowest + n_r - lowest

    # Cones: toward the cell where the elevation turns, and then toward the last.
    cone_keys = keys + n_r + 1
    t_turn = tl.where(pz != 0, dz * b2 / tl.where(pz != 0, pz, 1.0), first)
    t = tl.where(off_axis | (first != 0), first, last)
    cone = _cone_cell(cone_keys, n_e + 1, px + t * dx, py + t * dy, pz + t * dz)
    turns = (first < t_turn) & (t_turn < last)
    t_turn = tl.where(turns, t_turn, first)
    goal = _cone_cell(cone_keys, n_e + 1, px + t_turn * dx, py + t_turn * dy, pz + t_turn * dz)
    goal = tl.where(turns, goal, cone)
    last_cone = _cone_cell(cone_keys, n_e + 1, px + last * dx, py + last * dy, pz + last * dz)
    steps += tl.abs(goal - cone) + tl.abs(last_cone - goal)
    spin = px * dy - py * dx
    u = pz / tl.where(off_axis, b, 1.0)
    pole2 = spin * spin / tl.where(off_axis, b2, 1.0)

    # Half-planes: less than half a turn, one way.
    plane_keys = cone_keys + n_e + 1
    origin = tl.load(plane_keys + turn)
    flat2 = dx * dx + dy * dy
    still = (flat2 < 1e-40) | (turn == 1)
    flat2 = tl.where(still, 1.0, flat2)
    t_axis, offset = -(px * dx + py * dy) / flat2, spin / flat2
    before, after = first - t_axis, last - t_axis
    before = tl.where(offset == 0, tl.where(before >= 0, 1.0, -1.0), before)
    after = tl.where(offset == 0, tl.where(after > 0, 1.0, -1.0), after)
    x, y = tl.where(still, px, offset * dy + before * dx), tl.where(still, py, before * dy - offset * dx)
    key = _azimuth_key(x, y, origin)
    last_key = _azimuth_key(offset * dy + after * dx, after * dy - offset * dx, origin)
    plane = turn + _below(plane_keys, turn, key) - 1
    last_plane = turn + _below(plane_keys, turn, last_key) - 1
    swept = tl.where(spin >= 0, last_key - key, key - last_key)
    last_plane += tl.where(swept < 0, tl.where(spin >= 0, turn, -turn), 0)
    last_plane = tl.where(still | ((swept >= -1) & (swept < 0)) | (swept > 3), plane, last_plane)  # or rounding
    steps += tl.abs(last_plane - plane)

    real = surfaces.dtype.element_ty
    cones = surfaces + n_r + 1
    planes = cones + 2 * (n_e + 1)
    b, b2, u, pole2, tilt2 = b.to(real), b2.to(real), u.to(real), pole2.to(real), (u * u + dz * dz).to(real)
    dx, dy, dz, t_axis, offset = dx.to(real), dy.to(real), dz.to(real), t_axis.to(real), tl.abs(offset).to(real)
    t, last, t_turn = first.to(real), last.to(real), t_turn.to(real)
    inward, turned = shell > lowest, cone == goal
    value = tl.load(pixel) if ADJOINT else tl.zeros([BLOCK], images.dtype.element_ty)
    remaining = tl.max(tl.where(meets, steps, 0))
    while remaining > 0:
        remaining -= 1
        chord = tl.sqrt(tl.maximum(tl.load(surfaces + tl.where(inward, shell, shell + 1)) - b2, 0.0))
        to_sphere = tl.where(inward, -chord, tl.where(shell == n_r - 1, last, chord))

        ahead = tl.where(turned, last_cone, goal) - cone
        surface = cones + 2 * tl.minimum(tl.maximum(tl.where(ahead < 0, cone - 1, cone), 0), n_e)
        cos, sin = tl.load(surface), tl.load(surface + 1)
        root = tl.sqrt(tl.maximum(tilt2 * sin * sin - pole2 * cos * cos, 0.0))
        root = tl.where(ahead < 0, -root, root)
        to_cone = b * (dz * cos + u * root) / (tl.abs(u * cos - dz * root) + 1e-30)
        to_cone = tl.where(turned, tl.maximum(to_cone, t_turn), tl.minimum(to_cone, t_turn))
        to_cone = tl.where(ahead == 0, last, to_cone)

        surface = planes + 2 * tl.where(last_plane > plane, plane + 1, plane)
        cos, sin = tl.load(surface), tl.load(surface + 1)
        to_plane = t_axis + offset * (dx * cos + dy * sin) / (tl.abs(dx * sin - dy * cos) + 1e-30)
        to_plane = tl.where(last_plane == plane, last, to_plane)

        end = tl.maximum(tl.minimum(tl.minimum(to_sphere, last), tl.minimum(to_cone, to_plane)), t)
        column = tl.load(columns + plane)
        inside = meets & (shell >= 0) & (cone > 0) & (cone <= n_e) & (column >= 0)
        inside &= end - t > _SLIVER * (tl.abs(end) + b)
        voxel = volume + (shell * n_e + cone - 1) * n_a + column
        if ADJOINT:
            tl.atomic_add(voxel, (value * (end - t)).to(objects.dtype.element_ty), mask=inside, sem="relaxed")
        else:
            value += (tl.load(voxel, mask=inside, other=0.0) * (end - t)).to(value.dtype)

        t = end
        shell = tl.where(to_sphere <= t, tl.where(inward, shell - 1, tl.minimum(shell + 1, n_r - 1)), shell)
        inward &= shell > lowest
        cone += tl.where((to_cone <= t) & (ahead != 0), tl.where(ahead < 0, -1, 1), 0)
        turned |= cone == goal
        plane += tl.where((to_plane <= t) & (last_plane != plane), tl.where(last_plane > plane, 1, -1), 0)
    if not ADJOINT:
        tl.store(pixel, value, mask=present)
