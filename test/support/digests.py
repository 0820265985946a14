"""Prints the SHA-256 and the name, in hex, of each file in a zip or tar."""
import hashlib
import sys
import tarfile
import zipfile


def show(name, stream):
    digest = hashlib.sha256()
    while block := stream.read(1 << 20):
        digest.update(block)
    print(digest.hexdigest(), name.encode().hex())


with open(sys.argv[1], "rb") as head:
    is_zip = head.read(4) in (b"PK\x03\x04", b"PK\x05\x06", b"PK\x06\x06")

if is_zip:
    with zipfile.ZipFile(sys.argv[1]) as archive:
        for info in archive.infolist():
            if not info.is_dir():
                show(info.filename, archive.open(info))
else:
    with tarfile.open(sys.argv[1], encoding="utf-8") as archive:
        for info in archive:
            if info.isfile():
                show(info.name, archive.extractfile(info))
