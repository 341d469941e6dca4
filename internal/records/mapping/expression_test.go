package mapping

import (
	"strings"
	"testing"
)

func TestACostlyMappingFailsOnlyOnTheRecordThatIsTooLarge(t *testing.T) {
	for _, text := range []string{
		`record.text.replace("a", record.text)`,
		`record.text.split("").map(a, record.text)`,
		`record.text.matches(record.text + "(.?){400}#")`,
	} {
		evaluate, err := compile(text)
		if err != nil {
			t.Fatal(err)
		}
		_, err = evaluate(&Record{value: map[string]any{"text": strings.Repeat("a", 100_000)}})
		if err == nil || !strings.Contains(err.Error(), "too many steps") {
			t.Errorf("%s on a large record: got %v", text, err)
		}
		if _, err := evaluate(&Record{value: map[string]any{"text": "aa"}}); err != nil {
			t.Errorf("%s on a small record: got %v", text, err)
		}
	}
	_, err := compile(`size([1]` + strings.Repeat(`.map(a,{a:a})`, 24) + `)`)
	if err == nil || !strings.Contains(err.Error(), "nest or chain fewer") {
		t.Errorf("got %v", err)
	}
}
