package console

import (
	"net/http"
	"slices"
	"strconv"

	"github.com/go-analyze/charts"

	"github.com/tideline-feed/tideline/internal/api"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// A chart is some lines over time. The page chooses the colours and the labels, since it knows the theme and the time zone.
type chart struct {
	Width       int
	Labels      []string
	Lines       [][]*float64 // Nil is a gap.
	Colours     []string
	Text, Rules string
}

func (c *chart) valid() bool {
	const mostPoints, mostLines = 1500, 4
	return c.Width >= 200 && c.Width <= 4000 && len(c.Labels) > 0 && len(c.Labels) <= mostPoints && len(c.Lines) > 0 && len(c.Lines) <= mostLines &&
		len(c.Colours) == len(c.Lines) && !slices.ContainsFunc(c.Lines, func(line []*float64) bool { return len(line) != len(c.Labels) })
}

// drawChart answers with SVG. The page shows it as an image, in which nothing can run.
func drawChart(w http.ResponseWriter, r *http.Request) error {
	var c chart
	if err := api.ReadJSON(w, r, &c); err != nil {
		return err
	} else if !c.valid() {
		return validate.Refuse("", "the chart is too large, or its lines don't fit its labels")
	}
	theme := charts.ThemeOption{
		BackgroundColor:    charts.ColorTransparent,
		TextColor:          charts.ParseColor(c.Text),
		AxisStrokeColor:    charts.ParseColor(c.Rules),
		AxisSplitLineColor: charts.ParseColor(c.Rules),
	}
	values := make([][]float64, len(c.Lines))
	highest := 0.0
	for i, line := range c.Lines {
		theme.SeriesColors = append(theme.SeriesColors, charts.ParseColor(c.Colours[i]))
		for _, v := range line {
			if v == nil {
				v = new(charts.GetNullValue())
			} else {
				highest = max(highest, *v)
			}
			values[i] = append(values[i], *v)
		}
	}
	option := charts.NewLineChartOptionWithData(values)
	font := charts.FontStyle{FontSize: 9}
	option.Theme = charts.MakeTheme(theme)
	option.Padding = charts.NewBoxEqual(10)
	option.Symbol = charts.Symbol{Shape: charts.SymbolDot}
	option.XAxis = charts.XAxisOption{Labels: c.Labels, LabelCount: min(len(c.Labels), max(c.Width/110, 2)), LabelFontStyle: font}
	option.YAxis = []charts.YAxisOption{{
		Min:                 new(0.0),
		LabelCount:          5,
		LabelFontStyle:      font,
		PreferNiceIntervals: new(true),
		ValueFormatter:      func(v float64) string { return strconv.FormatFloat(v, 'g', 6, 64) },
	}}
	if highest == 0 {
		option.YAxis[0].Max = new(1.0)
	}
	painter := charts.NewPainter(charts.PainterOptions{OutputFormat: charts.ChartOutputSVG, Width: c.Width, Height: 220})
	if err := painter.LineChart(option); err != nil {
		return validate.Refuse("", "the chart can't be drawn: %v", err)
	}
	svg, err := painter.Bytes()
	if err == nil {
		w.Header().Set("Content-Type", "image/svg+xml")
		w.Header().Set("Content-Security-Policy", "sandbox")
		_, _ = w.Write(svg) // The page has been closed.
	}
	return err
}
