package validate

import "testing"

func TestADocumentReadsBackWhateverItsStringsHold(t *testing.T) {
	type document struct {
		Text string `json:"text" yaml:"text"`
	}
	for _, r := range "\x00\n\u007f\u0085\u009b\u00a0\u2028\ufeff\ufffd\ufffe\uffff😀" {
		want := document{"a" + string(r) + "b"}
		stored, err := Marshal(want)
		if err != nil {
			t.Fatal(err)
		}
		var got document
		if err := Document(stored, &got); err != nil || got != want {
			t.Errorf("%U came back as %+q, and %v", r, got.Text, err)
		}
	}
}
