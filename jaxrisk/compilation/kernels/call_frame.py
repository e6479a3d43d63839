"""What XLA hands to a foreign function: the leading fields of the structures in its header `xla/ffi/api/c_api.h`."""

import ctypes
import re
from ctypes import c_int, c_int64, c_size_t, c_void_p
from pathlib import Path

import jax

ASKS_FOR_METADATA = 1  # the type of the extension with which XLA asks a handler for its version
INTERNAL_ERROR = 13
_HEAD = (("struct_size", c_size_t), ("extension_start", c_void_p))


class Extension(ctypes.Structure):
    _fields_ = (("struct_size", c_size_t), ("type", c_int), ("next", c_void_p))


class MetadataExtension(ctypes.Structure):
    _fields_ = (("extension_base", Extension), ("metadata", c_void_p))


class Version(ctypes.Structure):
    _fields_ = (*_HEAD, ("major_version", c_int), ("minor_version", c_int))


class Metadata(ctypes.Structure):
    _fields_ = (("struct_size", c_size_t), ("api_version", Version), ("traits", c_int))


class Api(ctypes.Structure):
    _fields_ = (*_HEAD, ("api_version", Version), ("internal_api", c_void_p), ("XLA_FFI_Error_Create", c_void_p))


class ErrorArguments(ctypes.Structure):
    _fields_ = (*_HEAD, ("message", ctypes.c_char_p), ("errc", c_int))


class Buffer(ctypes.Structure):
    _fields_ = (*_HEAD, ("dtype", c_int), ("data", c_void_p))


class Arguments(ctypes.Structure):
    _fields_ = (*_HEAD, ("size", c_int64), ("types", c_void_p), ("args", c_void_p))


class Results(ctypes.Structure):
    _fields_ = (*_HEAD, ("size", c_int64), ("types", c_void_p), ("rets", c_void_p))


class CallFrame(ctypes.Structure):
    _fields_ = (*_HEAD, ("api", c_void_p), ("ctx", c_void_p), ("stage", c_int), ("args", Arguments), ("rets", Results))


# The structures' names in the header, as patterns, since XLA has renamed one.
NAMES_IN_C: dict[type[ctypes.Structure], str] = {
    Extension: "XLA_FFI_(?:Extension_Base|InternalExtension)",
    MetadataExtension: "XLA_FFI_Metadata_Extension",
    Version: "XLA_FFI_Api_Version",
    Metadata: "XLA_FFI_Metadata",
    Api: "XLA_FFI_Api",
    ErrorArguments: "XLA_FFI_Error_Create_Args",
    Buffer: "XLA_FFI_Buffer",
    Arguments: "XLA_FFI_Args",
    Results: "XLA_FFI_Rets",
    CallFrame: "XLA_FFI_CallFrame",
}


def header() -> str:
    """The text of the header that came with this JAX, without its comments; empty if it is missing."""
    try:
        return re.sub(r"//.*", "", Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text())
    except OSError:
        return ""


def minor_version(text: str) -> int | None:
    """The minor version of the interface in this header; None unless its major is 0 and its structures are as above."""
    for structure, name in NAMES_IN_C.items():
        body = re.search(rf"struct {name} \{{(.*?)\}}", text, re.DOTALL)
        fields = [field[0] for field in vars(structure)["_fields_"]]
        if body is None or re.findall(r"(\w+)\)?;", body[1])[: len(fields)] != fields:
            return None
    version = re.search(r"#define XLA_FFI_API_MAJOR 0\s+#define XLA_FFI_API_MINOR (\d+)", text)
    return None if version is None else int(version[1])
