package eventid

import (
	"slices"
	"testing"
)

const someToken = "ABCDEFGHIJKLMNOPQRST"

func somePlace() Place { return Place{Epoch: Epoch{1, 2, 3}, Positions: []int64{0, 1 << 40, 7}} }

func TestAnIDHasTheFormatThatClientsHold(t *testing.T) {
	const want = "AQIDAICAgICAIAc." + someToken
	place := somePlace()
	if got := AppendToken(place.Append(nil), someToken); string(got) != want {
		t.Errorf("got %s, want %s", got, want)
	}
	parsed, token, ok := Parse(want, place.Epoch, len(place.Positions))
	if !ok || token != someToken || parsed.Epoch != place.Epoch || !slices.Equal(parsed.Positions, place.Positions) {
		t.Errorf("got %v, %q, %v", parsed, token, ok)
	}
}

func TestAnIDThatIsMalformedOrOfAnotherTopicIsRefused(t *testing.T) {
	own := somePlace()
	idOf := func(epoch Epoch, positions ...int64) string {
		return string(Place{Epoch: epoch, Positions: positions}.Append(nil))
	}
	for name, id := range map[string]string{
		"no place":              string(Place{}.Append(nil)),
		"not base64":            "AQID!",
		"another epoch":         idOf(Epoch{1, 2, 4}, 1, 2, 3),
		"fewer partitions":      idOf(own.Epoch, 1, 2),
		"more partitions":       idOf(own.Epoch, 1, 2, 3, 4),
		"a negative position":   idOf(own.Epoch, 1, -1, 3),
		"a position cut short":  "AQIDAQKA",
		"a short token":         idOf(own.Epoch, 1, 2, 3) + ".ABC",
		"a token in lower case": idOf(own.Epoch, 1, 2, 3) + ".abcdefghijklmnopqrst",
	} {
		if place, _, ok := Parse(id, own.Epoch, len(own.Positions)); ok {
			t.Errorf("%s: %s is read as %v", name, id, place)
		}
	}
}

func FuzzEventID(f *testing.F) {
	own := somePlace()
	f.Add(string(own.Append(nil)))
	f.Add(string(own.Append(nil)) + "." + someToken)
	f.Add("AQID____________________")
	f.Fuzz(func(t *testing.T, id string) {
		parsed, _, ok := Parse(id, own.Epoch, len(own.Positions))
		if !ok {
			return
		}
		again, _, ok := Parse(string(parsed.Append(nil)), own.Epoch, len(own.Positions))
		if !ok || !slices.Equal(again.Positions, parsed.Positions) || slices.Min(parsed.Positions) < 0 {
			t.Errorf("%v came back as %v", parsed, again)
		}
	})
}
