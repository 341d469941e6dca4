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

// marks are how wide encodings start, where ? is any byte but zero. None hides a later one.
var marks = []struct {
	start, name string
	encoding    encoding.Encoding
}{
	{"\xff\xfe\x00\x00", "UTF-32", utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)},
	{"\x00\x00\xfe\xff", "UTF-32", utf32.UTF32(utf32.BigEndian, utf32.UseBOM)},
	{"\xff\xfe", "UTF-16", unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)},
	{"\xfe\xff", "UTF-16", unicode.UTF16(unicode.BigEndian, unicode.UseBOM)},
	{"?\x00?\x00", "UTF-16", unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)},
	{"\x00?\x00?", "UTF-16", unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)},
}

const utf8Mark = "\uFEFF"

// decode returns a text file as UTF-8, with LF or CRLF at the ends of its lines.
func (f *file) decode(in *bufio.Reader) (*bufio.Reader, error) {
	text, err := f.transcode(in)
	if err != nil {
		return nil, err
	}
	in = bufio.NewReaderSize(text, sniffBytes)
	if start, _ := in.Peek(sniffBytes); bytes.ContainsRune(start, '\r') && !bytes.ContainsRune(start, '\n') {
		in = bufio.NewReaderSize(carriageReturns{in}, sniffBytes)
	}
	return in, nil
}

func (f *file) transcode(in *bufio.Reader) (io.Reader, error) {
	start, _ := in.Peek(4)
	if bytes.HasPrefix(start, []byte(utf8Mark)) {
		_, err := in.Discard(len(utf8Mark))
		return in, err
	}
	for _, m := range marks {
		if slices.EqualFunc([]byte(m.start), start[:min(len(start), len(m.start))], func(want, got byte) bool { return want == got || want == '?' && got != 0 }) {
			f.traits = append(f.traits, m.name)
			return m.encoding.NewDecoder().Reader(in), nil
		}
	}
	if f.Encoding == "" {
		return &unmarked{file: f, in: in}, nil
	}
	named, err := htmlindex.Get(f.Encoding)
	if err != nil {
		return nil, fmt.Errorf("--encoding: %q is not known; try a name such as utf-8, windows-1251 or shift_jis", f.Encoding)
	} else if f.traits = append(f.traits, f.Encoding); named == unicode.UTF8 {
		return in, nil // Its decoder would replace what is invalid, where the row should be refused.
	}
	return named.NewDecoder().Reader(in), nil
}

// An unmarked file reads as ASCII up to its first other byte, however far in that is, and is judged from there.
type unmarked struct {
	*file
	in     *bufio.Reader
	judged io.Reader
}

func (u *unmarked) Read(p []byte) (int, error) {
	if u.judged != nil {
		return u.judged.Read(p)
	}
	ahead, err := u.in.Peek(min(len(p), sniffBytes))
	if len(ahead) == 0 {
		return 0, err
	}
	switch ascii := slices.IndexFunc(ahead, func(b byte) bool { return b >= utf8.RuneSelf }); {
	case ascii < 0:
		return u.in.Read(p[:len(ahead)])
	case ascii > 0:
		return u.in.Read(p[:ascii])
	}
	ahead, err = u.in.Peek(sniffBytes)
	if err == nil {
		ahead = wholeCharacters(ahead)
	}
	switch valid, lone, clustered := survey(ahead); {
	case valid >= lone+clustered:
		u.judged = u.in
	case clustered > lone:
		return 0, errors.New("the file is neither UTF-8 nor likely to be Windows-1252; pass --encoding, such as windows-1251 or shift_jis")
	default:
		u.judged, u.traits = charmap.Windows1252.NewDecoder().Reader(u.in), append(u.traits, assumed1252)
	}
	return u.judged.Read(p)
}

const assumed1252 = "Windows-1252"

// wholeCharacters drops a character that the end of a sample has cut, and that would make its whole run look invalid.
func wholeCharacters(sample []byte) []byte {
	for cut := len(sample) - 1; cut >= max(len(sample)-utf8.UTFMax, 0); cut-- {
		if utf8.RuneStart(sample[cut]) && !utf8.FullRune(sample[cut:]) {
			return sample[:cut]
		}
	}
	return sample
}

// survey counts the characters beyond ASCII that are valid UTF-8, and the invalid bytes.
// Western languages have those alone or in pairs, and other scripts in longer runs.
func survey(text []byte) (valid, lone, clustered int) {
	for run := range bytes.FieldsFuncSeq(text, func(r rune) bool { return r < utf8.RuneSelf }) {
		switch {
		case utf8.Valid(run):
			valid += utf8.RuneCount(run)
		case len(run) <= 2:
			lone += len(run)
		default:
			clustered += len(run)
		}
	}
	return valid, lone, clustered
}

// carriageReturns reads a file whose lines end in CR alone.
type carriageReturns struct{ io.Reader }

func (c carriageReturns) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	for i, b := range p[:n] {
		if b == '\r' {
			p[i] = '\n'
		}
	}
	return n, err
}
