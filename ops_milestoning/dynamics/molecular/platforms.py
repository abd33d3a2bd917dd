"""Which OpenMM platform runs a study, with which properties, and on how many devices."""

import ctypes
import ctypes.util
import functools
import os
import re

import openmm
import openpathsampling as paths

from ...errors import MilestoningError

GPU_PLATFORMS = ("CUDA", "HIP", "OpenCL")
# Below this many atoms the Reference platform beats the CPU platform's threads.
_TINY = 150
_CL_GPU_OR_ACCELERATOR, _CL_ANY = 0b1100, 0xFFFFFFFF
# Each driver's library, its calls to start and to count, and the variable that hides devices.
_DRIVERS = {
    "CUDA": ("cuda", "cuInit", "cuDeviceGetCount", "CUDA_VISIBLE_DEVICES"),
    "HIP": ("amdhip64", "hipInit", "hipGetDeviceCount", "HIP_VISIBLE_DEVICES"),
}
_PROPERTIES = {
    "Precision", "DeviceIndex", "DeviceName", "UseCpuPme", "DisablePmeStream", "UseBlockingSync",
    "DeterministicForces", "TempDirectory", "Compiler", "HostCompiler", "Threads",
    "PlatformIndex", "PlatformName",
}  # fmt: skip
_PREFIX = re.compile("^(Cuda|Hip|OpenCL|Cpu)")


def available() -> list[str]:
    return paths.engines.openmm.Engine.available_platforms()


@functools.cache
def _library(name: str) -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL(ctypes.util.find_library(name) or f"lib{name}.so.1")
    except OSError:
        return None


def _opencl_counts(kind: int) -> list[int]:
    """For each driver, its devices of this kind. OpenMM's own list does not tell the kind."""
    drivers, count, found = (ctypes.c_void_p * 16)(), ctypes.c_uint(0), []
    if (library := _library("OpenCL")) is not None:
        library.clGetPlatformIDs(len(drivers), drivers, ctypes.byref(count))
        for driver in map(ctypes.c_void_p, drivers[: count.value]):
            count = ctypes.c_uint(0)
            library.clGetDeviceIDs(driver, ctypes.c_uint64(kind), 0, None, ctypes.byref(count))
            found.append(count.value)
    return found


def gpu_count(platform: str) -> int:
    """The GPUs that this process may use."""
    if platform == "OpenCL":
        return max(_opencl_counts(_CL_GPU_OR_ACCELERATOR), default=0)
    name, start, ask, variable = _DRIVERS[platform]
    if (library := _library(name)) is None:
        listed = os.environ.get(variable, "").partition("-1")[0].split(",")
        return sum(bool(entry.strip()) for entry in listed)
    count = ctypes.c_int(0)
    if getattr(library, start)(0) == 0:
        getattr(library, ask)(ctypes.byref(count))
    return count.value


def devices(platform: str, properties: dict[str, str]) -> list[dict[str, str]]:
    """The properties that choose each device; none if the user has chosen, or there is just one."""
    if platform not in GPU_PLATFORMS or "DeviceIndex" in properties:
        return []
    count, driver = gpu_count(platform), {}
    if platform == "OpenCL":
        counts = _opencl_counts(_CL_GPU_OR_ACCELERATOR if count else _CL_ANY) or [0]
        index = int(properties.get("OpenCLPlatformIndex", counts.index(max(counts))))
        count, driver = sum(counts[index : index + 1]), {"OpenCLPlatformIndex": str(index)}
    return [driver | {"DeviceIndex": str(index)} for index in range(count)] * (count > 1)


def without_gpu(atoms: int) -> str:
    return "CPU" if atoms >= _TINY and "CPU" in available() else "Reference"


def choose_platform(name: str | None, atoms: int, is_elsewhere: bool) -> str:
    """The one asked for, or else the fastest here. A GPU platform without a GPU is slow."""
    here = available()
    if name is None:
        found = (known for known in GPU_PLATFORMS if known in here and gpu_count(known))
        return next(found, without_gpu(atoms))
    for known in (*here, *GPU_PLATFORMS * is_elsewhere):
        if known.lower() == name.lower():
            return known
    raise MilestoningError(f"OpenMM has no platform {name!r} here, only {', '.join(here)}")


def plain_names(properties: dict[str, str], platform: str) -> dict[str, str]:
    """Without the prefixes of OpenMM's older names, such as ``CudaPrecision``."""
    found: dict[str, str] = {}
    for key, value in properties.items():
        name, is_own = _PREFIX.sub("", key), key.lower().startswith(platform.lower())
        if name.startswith("Platform"):
            name = key
        elif name == "DeviceIndex" and name != key and not is_own:
            continue  # another platform numbers its devices differently
        if name not in found or is_own:
            found[name] = value
    return found


def check_properties(properties: dict[str, str]) -> None:
    platforms = map(openmm.Platform.getPlatformByName, available())
    known = _PROPERTIES.union(*(platform.getPropertyNames() for platform in platforms))
    if unknown := [key for key in properties if not {key, _PREFIX.sub("", key)} & known]:
        raise MilestoningError(f"no OpenMM platform has the property {unknown[0]!r}")
