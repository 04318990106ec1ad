"""When packets are asked for, when the update follows, and how samples are saved."""

import dpkt
import pytest

from hhhd.counting import SECOND, SampledPacket
from hhhd.detect.engine import Engine
from hhhd.detect.events import Hitter, Window
from hhhd.detect.profile.settings import MAX_SAMPLE_PACKETS, SamplingSettings
from hhhd.detect.sampling.sampler import MOST_AT_ONCE
from hhhd.errors import InputError
from hhhd.export.archive import MAX_QUEUED_SAMPLES, SampleArchive
from hhhd.export.settings import MIN_QUOTA, ArchiveSettings
from hhhd.prefix import Prefix
from tests.support.scene import Scene, detector, named
from tests.support.simulate import START

HOST, NET = "198.18.3.7/32", "198.18.0.0/22"


def syn(key, prefix, time=START):
    header = dpkt.ip.IP(dst=prefix.network.to_bytes(4), p=6, data=dpkt.tcp.TCP(dport=443))
    return SampledPacket(key, time, 60, bytes(header))


def for_profiles(scene):
    ids = tuple(hitter.id for hitter in scene.engine.detectors[0].hitters())
    return [request for request in scene.engine.sample_requests if request.key.startswith(ids)]


def answer(scene, count=None):
    for key, _, prefix, limit, _ in for_profiles(scene):
        scene.engine.absorb([syn(key, prefix)] * (count or limit))


def profiles(events):
    return [event.profile for event in named("updated", events) if event.profile]


def flooded(**options):
    scene = Scene(HOST, **options)
    scene.play(0.5, {HOST: 10})
    return scene


def test_the_alert_comes_first_and_the_profile_follows_for_prefix_and_incident():
    scene = flooded()
    assert [event.event for event in scene.events] == ["detected", "incident_opened"]
    requests = scene.engine.sample_requests
    assert [(str(request.prefix), request.limit) for request in for_profiles(scene)] == [
        (HOST, 256)
    ]
    scene.play(0.5, {HOST: 10})
    assert scene.engine.sample_requests is requests

    answer(scene, 300)
    (update,) = scene.play(2, {HOST: 10})
    assert profiles(scene.events) == [update.incident.profile]
    assert (update.incident.profile["label"], update.incident.profile["packets"]) == (
        "SYN flood",
        256,
    )
    assert not for_profiles(scene)


def test_the_update_comes_when_the_input_ends_first():
    scene = flooded()
    answer(scene, 10)
    update, incident = scene.engine.finish()
    assert update.profile["packets"] == incident.incident.profile["packets"] == 10
    assert update.time == incident.time == scene.now
    assert scene.engine.finish() == []


def test_the_update_comes_ahead_of_the_clear_when_the_flood_ends_first():
    scene = flooded(hold=SECOND)
    answer(scene, 10)
    scene.play(3)
    *_, update, cleared, closed = scene.events
    assert (update.profile["packets"], cleared.event) == (10, "cleared")
    assert closed.incident.profile == update.profile


def test_a_slow_sample_does_not_wait_to_fill():
    scene = flooded()
    answer(scene, 40)
    scene.play(3, {HOST: 10})
    assert [found["packets"] for found in profiles(scene.events)] == [40]


def test_a_crowd_takes_turns_with_smaller_samples_and_all_are_profiled():
    scene, asked = Scene(NET), []

    def source(*_):
        asked.append([request.limit for request in for_profiles(scene)])
        answer(scene)

    scene.watchers.append(source)
    scene.play(3, {NET: 100})
    assert 1 < max(map(len, asked)) <= MOST_AT_ONCE
    assert sum(map(sum, asked)) < 64 * 256 / 2
    assert len(profiles(scene.events)) == len(scene.active) == 64
    assert scene.engine.incidents()[0].profile["label"] == "SYN flood"


def test_a_prefix_is_sampled_again_when_it_surges():
    scene = flooded(update_every=SECOND)
    answer(scene)
    scene.play(2, {HOST: 12})
    assert not for_profiles(scene)
    scene.play(2, {HOST: 50})
    assert len(for_profiles(scene)) == 1


def test_a_flood_on_a_host_does_not_label_the_prefix_around_it():
    scene = Scene(NET, HOST)
    scene.play(2.5, {NET: 1.6, HOST: 10})
    (key,) = [request.key for request in for_profiles(scene) if str(request.prefix) == NET]
    scene.engine.absorb([syn(key, Prefix.parse(HOST))] * 250 + [syn(key, Prefix.parse(NET))] * 6)
    scene.play(0.1, {NET: 1.6, HOST: 10})
    (found,) = profiles(scene.events)
    assert (found["packets"], found.get("label")) == (6, None)


def test_sampling_can_be_turned_off_and_has_a_limit():
    scene = flooded(engine=Engine([detector()], sampling=SamplingSettings(0)))
    assert scene.engine.sample_requests == ()
    assert scene.engine.finish() == []
    with pytest.raises(ValueError, match=str(MAX_SAMPLE_PACKETS)):
        SamplingSettings(MAX_SAMPLE_PACKETS + 1)


HITTER = Hitter("0123456789abcdef", "../dst", Prefix.parse(HOST), None, Window(0, 0, 0, 0))


def archive_in(folder):
    archive = SampleArchive(ArchiveSettings(folder, MIN_QUOTA))
    archive.open()
    return archive


def test_a_sample_is_saved_as_a_pcap_named_after_its_alert(tmp_path):
    archive = archive_in(tmp_path / "new")
    scene = flooded(engine=Engine([detector()], keep=archive.save))
    answer(scene)
    scene.play(0.1, {HOST: 10})
    archive.save(HITTER, [syn("", HITTER.prefix)._replace(synthetic=True)])
    archive.close()
    (path,) = (tmp_path / "new").iterdir()
    assert path.name == f"20260105T100000.000000Z-{scene.events[0].id}.pcap"
    assert not path.stat().st_mode & 0o007
    with path.open("rb") as file:
        packets = [(time, dpkt.ip.IP(data).tcp.dport) for time, data in dpkt.pcap.Reader(file)]
    assert packets == [(START // SECOND, 443)] * 256


def test_the_oldest_samples_make_room_across_restarts_and_other_files_stay(tmp_path):
    (tmp_path / "evidence.pcap").write_bytes(bytes(2 * MIN_QUOTA))
    for seconds in range(5), range(5, 10):
        archive = archive_in(tmp_path)
        for second in seconds:
            archive.save(HITTER, [syn("", HITTER.prefix, START + second * SECOND)] * 4096)
        archive.close()
    samples = sorted(tmp_path.glob("2026*"))
    assert [path.name[13:15] for path in samples] == ["06", "07", "08", "09"]
    assert sum(path.stat().st_size for path in samples) <= MIN_QUOTA
    assert (tmp_path / "evidence.pcap").exists()


def test_a_folder_that_cannot_be_used_is_refused_and_one_that_vanishes_is_counted(tmp_path, caplog):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot save samples in"):
        archive_in(tmp_path / "file")
    archive = archive_in(tmp_path / "gone")
    (tmp_path / "gone").rmdir()
    for _ in range(2 * MAX_QUEUED_SAMPLES):
        archive.save(HITTER, [syn("", HITTER.prefix)])
    archive.close()
    assert archive.lost == 2 * MAX_QUEUED_SAMPLES
    assert 1 <= len(caplog.records) <= 20
