package main

import (
	"encoding/json"
	"fmt"
	"io"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// shorten cuts a string to at most so many characters, of which the last is then an ellipsis.
func shorten(s string, most int) string {
	if runes := []rune(s); len(runes) > most {
		return string(runes[:most-1]) + "…"
	}
	return s
}

// unprintable reports whether a terminal would act on a character instead of showing it: as a command, as a change
// of the text's direction, or as the end of a line.
func unprintable(r rune) bool {
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}

// printable escapes what a terminal would act on instead of showing.
func printable(s string) string {
	var b strings.Builder
	for _, r := range s {
		if unprintable(r) {
			b.WriteString(strings.Trim(strconv.QuoteRuneToASCII(r), "'"))
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// printableJSON escapes the unprintable characters that JSON lets a string have as they are. In valid JSON they can
// stand nowhere else, so the value stays the same. Each write must be of whole characters.
type printableJSON struct{ out io.Writer }

func (p printableJSON) Write(text []byte) (int, error) {
	escaped := make([]byte, 0, len(text))
	for _, r := range string(text) {
		// Below the space there is only the layout, since JSON itself has those escaped in a string.
		if r > '~' && unprintable(r) {
			escaped = fmt.Appendf(escaped, `\u%04x`, r)
		} else {
			escaped = utf8.AppendRune(escaped, r)
		}
	}
	if _, err := p.out.Write(escaped); err != nil {
		return 0, err
	}
	return len(text), nil
}

func printJSON(out io.Writer, v any) error {
	encoder := json.NewEncoder(printableJSON{out})
	encoder.SetEscapeHTML(false)
	return encoder.Encode(v)
}
