"""File names. Entities are text and keep their spelling."""

from collections.abc import Mapping


def parse_entities(name: str) -> dict[str, str]:
    """The `key-value` pairs of a file name, in order."""
    pairs = (word.partition("-") for word in name.partition(".")[0].split("_"))
    return {key: value for key, dash, value in pairs if dash}


def stem_of(name: str) -> str:
    """Such as `sub-01_dwi` for `sub-01_dwi.nii.gz`."""
    return name.partition(".")[0]


def extension_of(name: str) -> str:
    """Such as `.nii.gz`, in small letters however it is spelled."""
    return name.removeprefix(stem_of(name)).lower()


def is_nifti(name: str) -> bool:
    """Whether the name is that of an image."""
    return name.lower().endswith((".nii", ".nii.gz"))


def suffix_of(name: str) -> str:
    """Such as `dwi` for `sub-01_dwi.nii.gz`."""
    return name.partition(".")[0].rpartition("_")[2]


def join_entities(entities: Mapping[str, str | None]) -> str:
    """The inverse of `parse_entities`. Empty values are left out."""
    return "_".join(f"{key}-{value}" for key, value in entities.items() if value)


def join_words(*words: str | None) -> str:
    """One label from several, in camel case: `preproc` and `dirs45` give `preprocDirs45`."""
    first, *others = [word for word in words if word] or [""]
    return first + "".join(word[0].upper() + word[1:] for word in others)
