package importer

import (
	"strings"
	"testing"
	"time"
)

func loadDry(t *testing.T, kind Kind, text string) (*Importer, error) {
	im := &Importer{Kind: kind, Now: time.Now, Refused: func(place string, reason error) { t.Log(place, reason) }}
	return im, im.Load(t.Context(), "file", strings.NewReader(text))
}

func TestAnEmptyFileOfAnyKindHasNoRows(t *testing.T) {
	for _, kind := range Kinds {
		for _, text := range []string{"", "\n", " \r\n\r\n", "\uFEFF", "\xff\xfe", zipped(""), "[]"} {
			if im, err := loadDry(t, kind, text); err != nil || im.Counts != (Counts{}) {
				t.Errorf("%s %q: got %+v, %v", kind.Name, text, im.Counts, err)
			}
		}
		whole := zipped(`{"actor":"ann"}`)
		if _, err := loadDry(t, kind, whole[:10]); err == nil {
			t.Errorf("%s: a file that is cut short before its first row was taken for an empty one", kind.Name)
		}
	}
}

func TestUTF8IsKnownWhereverItsSampleEnds(t *testing.T) {
	for padding := range 3 {
		text := `{"actor":"語","text":"` + strings.Repeat("x", sniffBytes-100+padding) + `"}` + "\n" +
			`{"actor":"ann","text":"` + strings.Repeat("語", 100) + `"}`
		im, err := loadDry(t, Kinds[activities], text)
		if err != nil || im.Counts != (Counts{Read: 2}) || im.Readings[0].Guessed() {
			t.Errorf("with %d bytes of padding: got %+v, %v", padding, im.Counts, err)
		}
	}
}
