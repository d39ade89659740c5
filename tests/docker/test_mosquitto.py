import json
import subprocess

from support.waiting import PATIENCE, wait_for

TOPIC = "nextshot/simulated/measurement"


def test_only_the_current_password_is_let_in(broker):
    with broker.running():
        assert broker.publish(TOPIC, ["1"]).returncode == 0
        assert "not authorised" in broker.publish(TOPIC, ["1"], login=False).stderr
    old, broker.password = broker.password, "another"
    with broker.running():
        assert broker.publish(TOPIC, ["1"]).returncode == 0
        broker.password = old
        assert "not authorised" in broker.publish(TOPIC, ["1"]).stderr


def test_the_password_is_neither_stored_nor_logged(broker):
    with broker.running():
        assert broker.publish(TOPIC, ["1"]).returncode == 0
    stored = (broker.data / "passwords").read_text()
    assert stored.startswith(f"{broker.username}:$")
    assert broker.password not in stored + broker.log.read_text()


def test_it_does_not_start_without_a_password(broker):
    command, empty = ["sh", broker.script], {"NEXTSHOT_BROKER_PASSWORD": ""}
    done = subprocess.run(
        command, cwd=broker.data, env=empty, capture_output=True, timeout=PATIENCE
    )
    assert done.returncode != 0
    assert b"NEXTSHOT_BROKER_PASSWORD: choose a password" in done.stderr


def test_a_long_queue_outlasts_a_stop_of_the_daemon_and_of_the_broker(broker, tmp_path):
    count = 1500  # by default Mosquitto keeps 1,000
    readings = [
        json.dumps({"run": "r", "seq": seq, "settings": {"delay": 2e-8}, "value": 17})
        for seq in range(count)
    ]
    with broker.running() as process:
        with broker.daemon(tmp_path) as daemon:
            assert daemon.stop() == 0
        assert broker.publish(TOPIC, readings).returncode == 0
        process.terminate()
        assert process.wait(PATIENCE) == 0
    with broker.running(), daemon:
        wait_for(
            lambda: daemon.metric("nextshot_measurements_total", outcome="accepted") == count,
            "every queued measurement",
        )


def test_a_payload_above_the_daemons_limit_reaches_it_and_is_refused_there(broker, tmp_path):
    with broker.running(), broker.daemon(tmp_path) as daemon:
        assert broker.publish(TOPIC, ["1" * 17 * 2**20]).returncode == 0
        wait_for(lambda: daemon.metric("nextshot_measurements_total", outcome="rejected") == 1)
