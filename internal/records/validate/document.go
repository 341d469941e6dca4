package validate

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
)

// goType matches where the YAML library's messages name one of our types, which means nothing to a user.
var goType = regexp.MustCompile(` in type \S+| into \S+\.\S+`)

// Document parses YAML or JSON that a person wrote, such as a model, into a
// struct. A key that the struct lacks is refused, since it is likely a slip.
func Document(data []byte, into any) error {
	if err := CheckRecordSize(len(data)); err != nil {
		return err
	}
	if json.Valid(data) {
		data = escapeForYAML(data)
	}
	decoder := yaml.NewDecoder(bytes.NewReader(data))
	decoder.KnownFields(true)
	err := decoder.Decode(into)
	if mismatch, ok := errors.AsType[*yaml.TypeError](err); ok {
		return Refuse("", "%s", goType.ReplaceAllString(mismatch.Errors[0], ""))
	}
	switch {
	case errors.Is(err, io.EOF):
		return Refuse("", "the document is empty")
	case err != nil:
		return Refuse("", "%s", strings.TrimPrefix(err.Error(), "yaml: "))
	}
	if err := decoder.Decode(new(yaml.Node)); !errors.Is(err, io.EOF) {
		return Refuse("", "a second document follows the first; send each by itself")
	}
	return nil
}

// onlyInJSON are the characters that a string of JSON may have as they are, and that YAML refuses or folds.
var onlyInJSON = regexp.MustCompile(`[\x{7f}-\x{9f}\x{2028}\x{2029}\x{fffe}\x{ffff}]`)

// escapeForYAML keeps a document that was stored or exported as JSON readable.
func escapeForYAML(data []byte) []byte {
	return onlyInJSON.ReplaceAllFunc(data, func(character []byte) []byte {
		r, _ := utf8.DecodeRune(character)
		return fmt.Appendf(nil, `\u%04x`, r)
	})
}

var documentName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$`)

// CheckDocumentName refuses a name that is unfit for a path or a metric's
// label, or that isn't the one under which the document was sent, if there is one.
func CheckDocumentName(name, sentAs string) error {
	switch {
	case !documentName.MatchString(name):
		return Refuse("name", "want up to 64 letters, digits, dots, dashes and underscores")
	case sentAs != "" && name != sentAs:
		return Refuse("name", "is %q in the document and %s in the path", name, quote(sentAs))
	}
	return nil
}

// A Duration is written in a document as Go writes one, such as 36h.
type Duration time.Duration

// MarshalText implements [encoding.TextMarshaler].
func (d Duration) MarshalText() ([]byte, error) { return []byte(time.Duration(d).String()), nil }

// UnmarshalYAML implements [yaml.Unmarshaler].
func (d *Duration) UnmarshalYAML(node *yaml.Node) error {
	parsed, err := time.ParseDuration(node.Value)
	if err != nil {
		return fmt.Errorf("line %d: %s is not a duration such as 90m or 72h", node.Line, quote(node.Value))
	}
	*d = Duration(parsed)
	return nil
}
