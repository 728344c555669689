"""A fault that stays, through restarts of the service, until it is repaired."""

import pandas as pd

from serving.receiver import Receiver
from tests.alarms.plant import DAY, changed, day, plant
from tests.series import HUNG, assert_agree


def test_the_baseline_outlives_a_stop_and_a_kill_and_a_repair_clears_the_alarm(serve, plant_model, tmp_path):
    rows, results = changed(plant(70), "bearing", 10, 20, 60), []
    plant_model.save(model := tmp_path / "model.tsad")
    with Receiver() as receiver:
        for first, last, stop in (0, 30, "terminate"), (30, 45, "kill"), (45, 60, None):
            served = serve("--webhook", receiver.url, model=model)
            results += served.push(rows[first * DAY : last * DAY])
            if stop:
                getattr(served.process, stop)()
                served.process.join(HUNG)
        theirs = plant_model.score(rows[: 60 * DAY])
        assert_agree(pd.DataFrame(results)["score"], theirs["score"], plant_model.threshold)
        assert results[-1]["reason"] == "shift"
        assert served.get("/assets").json()[0]["state"] == "alarm"
        assert served.post("/repairs", json={"action": "repaired"}).json()[0]["state"] != "alarm"
        name = f"alarm/{day(20).isoformat()}"
        receiver.wait_for(
            lambda: any((each["id"], each["event"]) == (name, "clear") for each in receiver.taken)
        )
        after = served.push(rows[60 * DAY :])
    told = {each["message_id"]: each["event"] for each in receiver.taken if each["id"] == name}
    assert [each for each in told.values() if each != "escalate"] == ["open", "settle", "clear"]
    assert sum(each["anomaly"] for each in after) <= 2
