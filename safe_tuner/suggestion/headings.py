"""What a channel's heading says of its role."""

import re

TIME, SETPOINT, MEASUREMENT, ACTION = "time", "setpoint", "measurement", "action"
COUNTER, OTHER = "counter", "other"

# The first role that has one of a heading's words wins, so "target speed" is a set-point. "Input"
# and "output" say nothing: the plant's output is the controller's input.
_WORDS = {
    OTHER: "err error e dev deviation term pterm iterm dterm integral integrator derivative "
    "proportional kp ki kd gain mode man manual auto status quality ambient disturbance dv ff",
    SETPOINT: "sp sv setpoint setp set target tgt goal ref reference desired des wanted r w "
    "soll sollwert consigne consigna",
    ACTION: "op co mv cv u action control ctrl pwm duty power effort torque valve drive actuator "
    "throttle manipulated stell stellwert stellgrad stellgroesse stellgröße commande",
    TIME: "t time timestamp stamp datetime elapsed millis micros ms sec secs seconds s zeit temps "
    "tiempo tempo tout",
    COUNTER: "index idx sample samples row n k i no nr count counter step seq frame unnamed",
    MEASUREMENT: "pv y measurement measured meas actual feedback fb reading sensor process temp "
    "temperature speed rpm velocity position pos angle level flow pressure ist istwert mesure",
}


def role_of(label: str) -> str | None:
    """A unit in brackets counts only where the rest says nothing."""
    plain = re.sub(r"\([^)]*\)|\[[^\]]*\]", " ", label)
    words = _words(plain)
    # A single letter names a role only if it stands first or alone, and is no unit or axis.
    words = [word for index, word in enumerate(words) if len(word) > 1 or not index]
    for role, known in _WORDS.items():
        if set(words) & set(known.split()):
            return role
    return TIME if re.search(r"[(\[]\s*([mun]?s|sec|min)\s*[)\]]", label) else None


def _words(text: str) -> list[str]:
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    return re.findall(r"[^\W\d_]+", parted.lower())
