"""Large files: in parts, in bounded memory, whole or not at all."""

import io
import os

import faiss
import pytest

from re_dist.errors import JobError
from re_dist.io.manifest import StoredFile
from re_dist.io.output import OutputFolder
from re_dist.io.storage import Location, TransientError, checksum_of, uploads
from re_dist.io.storage.s3 import S3, Multipart

PART = 256 << 10
DATA = os.urandom(5 * PART + 7)


@pytest.fixture
def small_parts(monkeypatch):
    """Two parts in memory, and then larger ones on the disk."""
    monkeypatch.setattr(uploads, "PART_BYTES", PART)
    monkeypatch.setattr(uploads, "PARTS_A_SIZE", 2)
    monkeypatch.setattr(S3, "COPIED_WHOLE", PART)
    monkeypatch.setattr("moto.s3.models.S3_UPLOAD_PART_MIN_SIZE", PART)


def test_the_parts_of_one_upload_reach_the_largest_object_within_s3s_limits():
    sizes = [uploads.part_bytes(number) for number in range(1, 10_001)]
    assert sum(sizes) >= 5 << 40 and 5 << 20 <= min(sizes) <= max(sizes) <= 5 << 30


@pytest.mark.parametrize("size", [PART, 2 * PART, len(DATA)])
def test_a_file_appears_only_once_it_is_whole(folder, small_parts, size):
    (file := folder / "a").write_bytes(b"old")
    with file.writing() as sink:
        for at in range(0, size, 100_000):
            sink.write(DATA[at : min(at + 100_000, size)])
        assert sink.tell() == size and file.read_bytes() == b"old"
    assert file.read_bytes() == DATA[:size]


def test_a_writer_that_fails_leaves_nothing(storage, small_parts):
    file = Location.parse(bucket := storage.bucket()) / "a"
    with pytest.raises(KeyboardInterrupt), file.writing() as sink:
        sink.write(DATA)
        raise KeyboardInterrupt
    assert not file.parent.entries() and not storage.unfinished_uploads(bucket)


@pytest.mark.parametrize("fault", ["error", "cut", "upload"])
@pytest.mark.parametrize("after", range(4))
def test_an_upload_outlasts_a_fault_in_any_part(store, small_parts, fault, after):
    file = Location.parse(store.bucket()) / "a"
    with store.proxy.failing(fault, times=1, after=after, method="PUT"):
        file.write_bytes(DATA)
    assert file.read_bytes() == DATA and store.proxy.struck == {fault: 1}


def test_an_upload_outlasts_the_loss_of_its_last_reply(s3, impatient, small_parts):
    file = Location.parse(s3.bucket()) / "a"
    with s3.proxy.failing("cut", times=1, method="POST", path="uploadId"):
        file.write_bytes(DATA)
    assert file.read_bytes() == DATA


def test_an_upload_that_dies_is_aborted_and_named_through_faiss(store, small_parts):
    file, index = Location.parse(bucket := store.bucket()) / "a", faiss.IndexFlatL2(1024)
    index.add(faiss.rand((1000, 1024)))
    dying = store.proxy.failing("upload", after=1, method="PUT")
    with dying, pytest.raises(TransientError, match="/a"), file.writing() as sink:
        faiss.write_index(index, faiss.PyCallbackIOWriter(sink.write))
    assert not file.exists() and not store.unfinished_uploads(bucket)


def test_a_writer_waits_for_the_store_and_holds_only_small_parts_in_memory(
    s3, small_parts, monkeypatch
):
    sent, send = [], Multipart.send

    def noted(self, part):
        send(self, part)
        sent.append((part.size, isinstance(part.file, io.BytesIO)))

    monkeypatch.setattr(uploads, "PARTS_A_SIZE", 10)
    monkeypatch.setattr(Multipart, "send", noted)
    with (Location.parse(s3.bucket()) / "a").writing() as sink:
        for number in range(1, 13):
            sink.write(DATA[: uploads.part_bytes(number)])
            assert number - len(sent) <= Multipart.AT_ONCE + 1
    assert sorted(sent) == [(PART, True)] * 10 + [(2 * PART, False)] * 2


def test_a_large_file_is_published_without_passing_through_the_driver(store, small_parts):
    folder = Location.parse(store.bucket()) / "out"
    with OutputFolder(folder) as output:
        (output.checkpoints / "shard").write_bytes(DATA)
        store.proxy.reset()
        output.adopt(StoredFile(output.checkpoints, "shard", "shard", checksum_of([DATA])))
        output.publish({})
    assert store.proxy.bytes_read + store.proxy.bytes_written < PART / 4
    copied_parts = [path for _, path in store.proxy.requests if "partNumber" in path]
    assert len(copied_parts) == (4 if folder.scheme == "s3" else 0)
    assert (folder / "shard").read_bytes() == DATA


def test_the_next_job_drops_the_uploads_of_a_killed_one_and_no_others(s3, impatient, small_parts):
    folder = Location.parse(bucket := s3.bucket()) / "out"
    down = s3.proxy.failing("error", path="uploadId")  # so that nothing can be aborted
    with pytest.warns(UserWarning, match="is published"), down, OutputFolder(folder) as output:
        for file in (output.checkpoints / "lost", folder / "mine"):
            with pytest.raises(JobError):
                file.write_bytes(DATA)
        s3.put(str(output.checkpoints / "shard"), DATA)
        output.adopt(StoredFile(output.checkpoints, "shard", "shard", checksum_of([DATA])))
        output.publish({})
    assert {"out/mine", "out/shard"} < set(s3.unfinished_uploads(bucket))
    with OutputFolder(folder, resume=True):
        assert (folder / "shard").read_bytes() == DATA
    assert s3.unfinished_uploads(bucket) == ["out/mine"]
