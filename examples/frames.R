# Carry a data frame from R to eqsolve, and a table back, with what reticulate alone would lose. See docs/r.md.

# Returns a pandas DataFrame with the frame's NAs, factors, dates, durations and row names.
to_pandas <- function(frame) {
  pandas <- reticulate::import("pandas", convert = FALSE)
  series <- function(values) reticulate::r_to_py(data.frame(values))["values"]

  carried <- function(x, name) {
    if (inherits(x, "integer64") || NCOL(x) > 1 || (is.list(x) && !inherits(x, "POSIXlt"))) {
      stop("Column '", name, "' holds lists, a matrix or 64-bit integers. Convert it, or leave it out.", call. = FALSE)
    }
    if (is.factor(x)) return(series(x))
    if (inherits(x, c("Date", "POSIXt"))) {
      if (any(is.infinite(as.numeric(x)))) {
        stop("Column '", name, "' holds infinite dates. Correct them, or make them NA.", call. = FALSE)
      }
      # The column's own clock decides the day. reticulate would move it to UTC.
      clock <- format(x, "%Y-%m-%d %H:%M:%S")
      return(pandas$to_datetime(series(clock), format = "%Y-%m-%d %H:%M:%S"))
    }
    if (inherits(x, "difftime")) {
      if (units(x) != "days" && !inherits(x, "hms")) {
        warning("Column '", name, "' holds durations in ", units(x), ", which were turned into days. ",
                "Any time that is a plain number must then be in days too.", call. = FALSE)
      }
      seconds <- c(secs = 1, mins = 60, hours = 3600, days = 86400, weeks = 604800)[[units(x)]]
      return(pandas$to_timedelta(series(seconds * as.numeric(x)), unit = "s"))
    }
    values <- as.vector(unclass(x))
    if (inherits(x, "haven_labelled")) {
      values[values %in% attr(x, "na_values")] <- NA
      span <- attr(x, "na_range")
      if (length(span)) values[which(values >= span[1] & values <= span[2])] <- NA
      labels <- sort(attr(x, "labels"))
      if (length(labels) && !anyDuplicated(names(labels)) && all(values %in% labels | is.na(values))) {
        return(series(factor(values, labels, names(labels))))
      }
    }
    if (is.character(values)) return(series(values))
    # As doubles, all kinds of NA cross as NaN.
    type <- switch(typeof(values), logical = "boolean", integer = "Int64", "float64")
    series(replace(as.numeric(values), is.na(values), NaN))$astype(type)
  }

  columns <- unname(Map(carried, frame, names(frame)))
  table <- pandas$concat(columns, axis = 1L, keys = as.list(names(frame)))
  table$set_axis(as.list(attr(frame, "row.names")))
}

# Returns a data frame whose first columns are the row labels of a pandas DataFrame or Series.
from_pandas <- function(table) {
  if (!inherits(table, "python.builtin.object")) {
    stop("The table was already converted, which loses its row labels. Import with convert = FALSE.", call. = FALSE)
  }
  pandas <- reticulate::import("pandas", convert = FALSE)
  table <- pandas$DataFrame(table)
  # Rows that are only numbered have no labels to keep.
  is_numbered <- grepl("RangeIndex", class(table$index)[1]) && is.null(reticulate::py_to_r(table$index$name))
  flat <- table$reset_index(drop = is_numbered, allow_duplicates = TRUE)
  # This gives each column one type, with NA in its gaps.
  frame <- reticulate::py_to_r(flat$convert_dtypes(convert_integer = FALSE))
  attr(frame, "pandas.index") <- NULL
  labels <- reticulate::py_to_r(flat$columns$tolist())
  names(frame) <- vapply(labels, function(parts) paste(Filter(nzchar, parts), collapse = " "), "")
  frame
}
