from tsad.io.text_table import text_table


def test_names_stay_text_and_wide_characters_line_up():
    rows = [("flow [red] :zap:", "1"), ("温度", "20"), ("a\x1b[2J", "3")]
    assert text_table(["Channel", "Low"], rows, numbers=1).splitlines() == [
        "Channel           Low",
        "flow [red] :zap:    1",
        "温度               20",
        "a\\x1b[2J            3",
    ]
