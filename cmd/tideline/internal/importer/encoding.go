package importer

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const utf8Mark = "\uFEFF"

// A wideEncoding is one that a file's first bytes give away.
type wideEncoding struct {
	// start is a byte-order mark, or two characters of ASCII. A ? stands for any byte but zero.
	start    string
	name     string
	encoding encoding.Encoding
}

// wideEncodings are tried in this order, since a mark of UTF-32 starts like one of UTF-16.
var wideEncodings = []wideEncoding{
	{start: "\xff\xfe\x00\x00", name: "UTF-32", encoding: utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)},
	{start: "\x00\x00\xfe\xff", name: "UTF-32", encoding: utf32.UTF32(utf32.BigEndian, utf32.UseBOM)},
	{start: "\xff\xfe", name: "UTF-16", encoding: unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)},
	{start: "\xfe\xff", name: "UTF-16", encoding: unicode.UTF16(unicode.BigEndian, unicode.UseBOM)},
	{start: "?\x00?\x00", name: "UTF-16", encoding: unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)},
	{start: "\x00?\x00?", name: "UTF-16", encoding: unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
}

func (w *wideEncoding) matches(start []byte) bool {
	if len(start) < len(w.start) {
		return false
	}
	return slices.EqualFunc([]byte(w.start), start[:len(w.start)], func(want, got byte) bool {
		if want == '?' {
			return got != 0
		}
		return got == want
	})
}

// decodeText returns a text file as UTF-8, with LF or CRLF at the ends of its lines.
func (f *file) decodeText(in *bufio.Reader) (*bufio.Reader, error) {
	decoded, err := f.toUTF8(in)
	if err != nil {
		return nil, err
	}
	text := bufio.NewReaderSize(decoded, sniffBytes)
	start := peek(text, sniffBytes)
	if bytes.ContainsRune(start, '\r') && !bytes.ContainsRune(start, '\n') {
		return bufio.NewReaderSize(carriageReturnReader{in: text}, sniffBytes), nil
	}
	return text, nil
}

// toUTF8 goes by what the file's first bytes show, then by --encoding, and only then guesses.
func (f *file) toUTF8(in *bufio.Reader) (io.Reader, error) {
	start := peek(in, 4)
	if bytes.HasPrefix(start, []byte(utf8Mark)) {
		_, err := in.Discard(len(utf8Mark))
		return in, err
	}
	for _, wide := range wideEncodings {
		if wide.matches(start) {
			f.report.note(wide.name)
			return wide.encoding.NewDecoder().Reader(in), nil
		}
	}
	name := f.options.Encoding
	if name == "" {
		return &guessingReader{in: in, report: f.report}, nil
	}
	named, err := htmlindex.Get(name)
	if err != nil {
		return nil, fmt.Errorf("--encoding: %q is not known; try a name such as utf-8, windows-1251 or shift_jis", name)
	}
	f.report.note(name)
	if named == unicode.UTF8 {
		return in, nil // Its decoder would replace what is invalid, where the row should be refused.
	}
	return named.NewDecoder().Reader(in), nil
}

// A guessingReader reads a file that is either UTF-8 or Windows-1252.
//
// The two agree on ASCII, and a file may have nothing else for a long way. So a guess from the start of the file won't
// do. The reader passes ASCII through, and guesses when it gets to the first other byte, from what follows there.
type guessingReader struct {
	in     *bufio.Reader
	report *Report
	// rest reads the rest of the file, once the guess has been made.
	rest io.Reader
}

func (g *guessingReader) Read(p []byte) (int, error) {
	if g.rest != nil {
		return g.rest.Read(p)
	}
	ahead, err := g.in.Peek(min(len(p), sniffBytes))
	if len(ahead) == 0 {
		return 0, err
	}
	if ascii := leadingASCII(ahead); ascii > 0 {
		return g.in.Read(p[:ascii])
	}
	g.rest, err = g.guess()
	if err != nil {
		return 0, err
	}
	return g.rest.Read(p)
}

// leadingASCII returns how many bytes of ASCII a text starts with.
func leadingASCII(text []byte) int {
	for i, b := range text {
		if b >= utf8.RuneSelf {
			return i
		}
	}
	return len(text)
}

func (g *guessingReader) guess() (io.Reader, error) {
	sample, err := g.in.Peek(sniffBytes)
	if goesOn := err == nil; goesOn {
		sample = withoutCutCharacter(sample)
	}
	count := countNonASCII(sample)
	switch {
	case count.validCharacters >= count.bytesInShortRuns+count.bytesInLongRuns:
		return g.in, nil // It is UTF-8, and the few rows that are not will be refused.
	case count.bytesInLongRuns > count.bytesInShortRuns:
		return nil, errors.New("the file is neither UTF-8 nor likely to be Windows-1252; " +
			"pass --encoding, such as windows-1251 or shift_jis")
	default:
		g.report.note(readAsWindows1252)
		return charmap.Windows1252.NewDecoder().Reader(g.in), nil
	}
}

// withoutCutCharacter drops a character that the end of a sample has cut. It would make its whole run look invalid.
func withoutCutCharacter(sample []byte) []byte {
	earliest := max(len(sample)-utf8.UTFMax, 0)
	for start := len(sample) - 1; start >= earliest; start-- {
		if utf8.RuneStart(sample[start]) && !utf8.FullRune(sample[start:]) {
			return sample[:start]
		}
	}
	return sample
}

// A nonASCIICount sorts the runs of bytes beyond ASCII. Of those that are not valid UTF-8, Western languages have runs
// of one or two, between the plain letters. Other scripts have longer ones.
type nonASCIICount struct {
	validCharacters  int
	bytesInShortRuns int
	bytesInLongRuns  int
}

func countNonASCII(text []byte) nonASCIICount {
	var count nonASCIICount
	for run := range bytes.FieldsFuncSeq(text, func(r rune) bool { return r < utf8.RuneSelf }) {
		switch {
		case utf8.Valid(run):
			count.validCharacters += utf8.RuneCount(run)
		case len(run) <= 2:
			count.bytesInShortRuns += len(run)
		default:
			count.bytesInLongRuns += len(run)
		}
	}
	return count
}

// A carriageReturnReader reads a file whose lines end in CR alone, as if they ended in LF.
type carriageReturnReader struct{ in io.Reader }

func (c carriageReturnReader) Read(p []byte) (int, error) {
	n, err := c.in.Read(p)
	for i, b := range p[:n] {
		if b == '\r' {
			p[i] = '\n'
		}
	}
	return n, err
}
